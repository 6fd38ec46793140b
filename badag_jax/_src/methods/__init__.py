"""How far a step moves. `badag.py` is the paper's method."""
