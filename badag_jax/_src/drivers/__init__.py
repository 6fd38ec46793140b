"""The compiled loop and the host code that runs it."""
