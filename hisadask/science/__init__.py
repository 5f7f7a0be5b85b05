"""From a result to a paper: selections and gas properties."""
