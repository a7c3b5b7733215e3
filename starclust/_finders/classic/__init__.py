"""The four methods of Schmeja (2011), and the rules that set their thresholds.

docs/algorithms/classic.rst gives the equations, and the differences from the paper.
"""
