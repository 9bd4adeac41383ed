"""The heat equation in a rod or a plate, with one of its coefficients unknown."""
