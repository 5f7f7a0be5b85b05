"""Checks of what the package finds and measures, and the skies of known truth that they share."""
