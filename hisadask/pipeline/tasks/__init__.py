"""What workers do in each stage: read a part of the cube, apply the method to it, and write the outcome."""
