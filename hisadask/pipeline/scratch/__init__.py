"""What passes between the tasks of a run: how the cube is cut, where its files lie, and the records in them."""
