"""Builds C, and opens it from Python."""
