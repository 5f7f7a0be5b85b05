"""What is known and checked of a cube before it is searched: its plan, its scales, and faults in the input."""
