"""Training the deep method's networks, and calibrating the ratings."""
