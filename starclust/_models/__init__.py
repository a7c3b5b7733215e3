"""Stellar models: isochrones, extinction and the mass function."""
