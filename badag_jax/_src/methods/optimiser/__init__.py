"""Any optax optimiser as a block method."""
