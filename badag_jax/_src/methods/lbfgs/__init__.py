"""Limited-memory BFGS with bounds, from gradients alone."""
