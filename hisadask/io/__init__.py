"""Reading users' inputs, and keeping results on disk."""
