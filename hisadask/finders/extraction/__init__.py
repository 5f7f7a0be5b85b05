"""From flagged voxels to features: labels and seams, shells, T_U and widths (section 2.4)."""
