"""Getting a run going quickly: compiling kernels side by side, and forking workers from a warm server."""
