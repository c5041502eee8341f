"""Times a controller beside other QP solvers. The public face of this package is `tubegen bench`."""
