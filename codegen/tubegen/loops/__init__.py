"""Plants with measured outputs, the loops around them, and their lowering to a tube problem."""
