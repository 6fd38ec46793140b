"""Users' code, traced afresh at each call and compiled only when the trace is new."""
