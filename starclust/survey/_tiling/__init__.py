"""The division of the sky into HEALPix tiles."""
