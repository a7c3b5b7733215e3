"""The four methods of Schmeja (2011), and the rules that set their thresholds."""
