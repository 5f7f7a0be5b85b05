"""Results and scratch data on disk."""
