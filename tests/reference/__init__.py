"""The paper's steps in plain NumPy. The product is held to them."""
