"""The package's version."""

__version__ = "0.3.0"
RESULTS_VERSION = "0.3.0"
"""The last version that changed what is found. An evaluation can go on under any version since."""
