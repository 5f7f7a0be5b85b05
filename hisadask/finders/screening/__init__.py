"""Telling continuum sources and artefacts from HISA. Each fault says how deep a dip it could explain."""
