"""Plain text tables: their layout is worked out first, and their rows are then read in blocks."""
