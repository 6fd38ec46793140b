"""An update of its own for each block."""
