"""Arrays whose entries may be CasADi expressions of the user's parameters."""
