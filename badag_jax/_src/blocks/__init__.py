"""Which coordinates form a block, how they are held, and which block comes next."""
