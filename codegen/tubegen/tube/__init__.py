"""The tube on the host: tightening, terminal sets and the search for a gain."""
