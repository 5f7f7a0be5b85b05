"""Results on disk: their chunks, metadata, checksums, catalogues and locks."""
