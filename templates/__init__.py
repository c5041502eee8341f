"""C, header and Python templates of a generated folder."""
