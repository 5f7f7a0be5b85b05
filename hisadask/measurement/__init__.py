"""From a feature's voxels to its row: statistics, spectra, lines, errors and flags. Arrays in, arrays out."""
