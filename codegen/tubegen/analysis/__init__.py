"""Design and checking of a tube, in Python alone."""
