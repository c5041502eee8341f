"""Simulated plants for loops."""
