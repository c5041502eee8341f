"""The HTML report of a closed loop."""
