"""What the library needs of JAX, and what it must keep JAX from doing. Nothing here knows of optimisation."""
