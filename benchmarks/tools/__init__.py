"""What the scripts share: options, timing, memory, tables, and the loops that they race against."""
