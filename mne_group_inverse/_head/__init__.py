"""Template heads: forwards with no MRI, and the names of places."""
