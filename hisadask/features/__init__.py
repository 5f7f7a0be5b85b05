"""Labels and seams, T_U, widths, lines and catalogue rows: arrays in, arrays out."""
