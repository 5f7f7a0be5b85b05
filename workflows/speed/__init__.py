"""The parts of ``workflows.benchmark``."""
