"""Non-smooth terms of the objective, known through their proximal maps."""
