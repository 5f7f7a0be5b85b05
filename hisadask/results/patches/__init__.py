"""Reading a result patch by patch, each mosaic on its own grid: a cube, a survey, a selection or a user's Dataset."""
