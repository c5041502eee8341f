"""From a problem to sizes and CasADi kernels, and from those to rendered sources."""
