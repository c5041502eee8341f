"""Users' files, and what can be identified from their logs."""
