"""Pictures, and the HTML report of a closed loop."""
