"""States as files, and the places where old pickles look for classes."""
