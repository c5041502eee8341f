"""Packs the generated library for other tools."""
