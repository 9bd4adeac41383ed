"""Forward models: the map from the unknown to predicted observations."""
