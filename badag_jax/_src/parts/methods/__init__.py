"""How far to move a block."""
