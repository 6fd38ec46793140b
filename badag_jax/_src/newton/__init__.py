"""The check that decides whether a run with no tolerance has reached a minimum."""
