"""Many mosaics as one sky."""
