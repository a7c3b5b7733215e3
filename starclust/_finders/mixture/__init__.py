"""The methods that name their members, and the mixture model that they share."""
