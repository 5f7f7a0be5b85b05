"""Runnable recipes: ``python -m workflows.NAME --help``."""
