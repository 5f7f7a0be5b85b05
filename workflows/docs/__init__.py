"""Writing and running what the documentation holds."""
