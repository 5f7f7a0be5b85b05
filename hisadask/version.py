"""The package's version."""

__version__ = "0.2.1"
RESULTS_VERSION = "0.2.0"
"""The last version that changed what is found. An evaluation can go on under any version since."""
