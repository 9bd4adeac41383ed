"""Markov chains on z. A sampler knows z and the misfit, and nothing of MPI or files."""
