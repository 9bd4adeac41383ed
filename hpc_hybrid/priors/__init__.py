"""Gaussian priors: the map from standard normal coordinates z to the unknown."""
