"""Getting a run going quickly: compiling kernels side by side, forking workers, and checking the processor."""
