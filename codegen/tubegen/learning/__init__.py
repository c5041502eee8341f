"""Tunes a controller in closed loop, under the safe-design constraints."""
