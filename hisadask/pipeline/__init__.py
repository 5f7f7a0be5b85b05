"""The order of the stages: the passes of one cube, many cubes at once, resuming, and sealing the result."""
