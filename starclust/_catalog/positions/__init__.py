"""Which columns hold the positions, and whether their values bear that out."""
