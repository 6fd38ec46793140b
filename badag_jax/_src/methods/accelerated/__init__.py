"""The accelerated method."""
