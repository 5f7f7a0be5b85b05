"""FITS headers and data, the Zarr store, and exports."""
