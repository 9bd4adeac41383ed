"""Bayesian inference of an unknown function by adaptive MCMC in function space."""
