"""Model skies, and how well the finders do on them."""
