"""The two ways of finding HISA, and what follows either: arrays in, arrays out."""
