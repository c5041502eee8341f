"""What `tubegen demo` runs and draws."""
