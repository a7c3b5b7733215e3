"""Threads, and the compilation of the loops that run on them."""
