"""Closed loops, their records and comparisons, and the plants to run them on."""
