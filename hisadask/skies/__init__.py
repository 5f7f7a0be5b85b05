"""Model skies."""
