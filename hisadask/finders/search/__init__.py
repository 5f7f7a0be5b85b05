"""Noise, the spectral search and the spatial search: arrays in, arrays out."""
