"""Download stars from the Gaia archive. Nothing else in starclust uses the network."""
