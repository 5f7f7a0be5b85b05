"""Labels and seams, T_U, widths, catalogue rows and gas properties: arrays in, arrays out."""
