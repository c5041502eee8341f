"""What the user states: the model, the cost, the constraints and the disturbance set."""
