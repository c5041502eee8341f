"""A controller in the shapes that other learning tools expect."""
