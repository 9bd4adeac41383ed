"""The problem of problem.toml, put together in Python. It runs unchanged under mpiexec."""

from pathlib import Path

import numpy as np
from model import population
from mpi4py import MPI

import hpc_hybrid

data = np.genfromtxt(Path(__file__).with_name("data.csv"), delimiter=",", names=True)
problem = hpc_hybrid.Problem(
    model=population,
    data=data["population"],
    noise=10.0,
    grid={"interval": [0.0, 10.0], "points": 101},
    prior={"kernel": "matern", "nu": 2.5, "length": 4.0, "mean": 0.4, "sd": 0.3},
)
result = hpc_hybrid.sample(problem, chains=8, steps=1000)

if MPI.COMM_WORLD.rank == 0:  # every rank gets the result
    print("time  rate   sd")
    for i in range(0, 101, 10):
        print(f"{result.axes[0][i]:4.1f}  {result.mean[i]:.3f}  {result.sd[i]:.3f}")
