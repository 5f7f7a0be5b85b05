"""Scores against the truth of models, and reliability tables (section 3 of the paper)."""
