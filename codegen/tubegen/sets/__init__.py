"""Polytopes, hulls and linear programs. Nothing here knows control."""
