"""What `solve`, `sweep` and `resume` share: the checked call, and the ways to run it."""
