"""From a result to a paper: selections, distances, gas, matching, comparing and the census."""
