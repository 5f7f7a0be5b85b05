"""From a result to a paper: clouds, distances, gas, other lines, places and the census."""
