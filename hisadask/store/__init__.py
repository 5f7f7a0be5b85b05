"""Results on disk: their chunks, checksums, catalogues and locks."""
