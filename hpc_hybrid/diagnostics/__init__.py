"""Effective sample size, R-hat and autocorrelation."""
