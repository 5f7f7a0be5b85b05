"""A finished result as a Dataset: where it came from, its catalogue, its maps and its selections."""
