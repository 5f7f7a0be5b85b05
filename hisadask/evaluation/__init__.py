"""Model skies, scores and reliability tables (section 3 of the paper)."""
