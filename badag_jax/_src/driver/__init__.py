"""What `solve`, `sweep` and `resume` share: the checked call, and the two ways to run it."""
