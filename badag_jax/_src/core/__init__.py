"""The state of a run, the three pure functions, and what a run returns and stores."""
