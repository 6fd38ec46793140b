"""The independent choices of a run: which coordinates, which block next, what is added to f, and how far to move."""
