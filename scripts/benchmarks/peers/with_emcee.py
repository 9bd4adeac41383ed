"""emcee's moves. The log density is vectorised, so its walkers fill the model's lanes."""

from functools import partial
from typing import Any

import emcee
import numpy as np
from emcee import moves

from hpc_hybrid.arrays import Array
from peers.shared import Chains, Shared


def _ensemble(shared: Shared, move: Any, walkers: int, thin: int, warmup: int) -> Chains:
    sampler = emcee.EnsembleSampler(
        walkers, shared.size, shared.log_densities, moves=move, vectorize=True
    )
    steps = sampler.sample(
        shared.starts(walkers),
        iterations=None,
        thin_by=thin,
        store=False,  # its own store copies the whole chain each time that it grows
        skip_initial_state_check=True,
    )

    def advance(count: int) -> Array:
        return np.stack([next(steps).coords.copy() for _ in range(count)], axis=1)

    return Chains(advance, warmup)


def _walkers(shared: Shared, least: int) -> int:
    """Each half of the ensemble fills whole calls of the model."""
    return -(-max(least, 2 * shared.size + 2) // 16) * 16


def among_walkers(shared: Shared, move: Any, least: int, thin: int | None = None) -> Chains:
    """A move that is built from other walkers. Thinning stays well under its correlation time."""
    return _ensemble(shared, move, _walkers(shared, least), thin or max(shared.size // 2, 1), 50)


def gaussian(shared: Shared, walkers: int) -> Chains:
    """A random walk with the Laplace covariance, at the optimal scale."""
    move = moves.GaussianMove(2.38**2 / shared.size)
    return _ensemble(shared, move, walkers, max(shared.size // 2, 1), 50)


def laplace_pcn(shared: Shared, step: float, walkers: int, thin: int = 1) -> Chains:
    """pCN around the Laplace approximation. emcee has no such move: the proposal is ours."""

    def propose(a: Array, _: Any) -> tuple[Array, Array]:
        new = shared.random.standard_normal(a.shape)
        if step < 1:
            new = np.sqrt(1 - step**2) * a + step * new
        return new, 0.5 * (np.einsum("ij,ij->i", new, new) - np.einsum("ij,ij->i", a, a))

    return _ensemble(shared, moves.MHMove(propose), walkers, thin, 20)


_SNOOKER = [(moves.DEMove(), 0.8), (moves.DESnookerMove(), 0.2)]

SAMPLERS = {
    "stretch": partial(among_walkers, move=moves.StretchMove(), least=64),
    "de-64": partial(among_walkers, move=moves.DEMove(), least=64),
    "de-256": partial(among_walkers, move=moves.DEMove(), least=256),
    "de-snooker": partial(among_walkers, move=_SNOOKER, least=64),
    "kde-128": partial(among_walkers, move=moves.KDEMove(), least=128, thin=1),
    "kde-512": partial(among_walkers, move=moves.KDEMove(), least=512, thin=1),
    "gaussian-32": partial(gaussian, walkers=32),
    "gaussian-256": partial(gaussian, walkers=256),
    "written-here-1": partial(laplace_pcn, step=1.0, walkers=256),
    "written-here-0.1": partial(laplace_pcn, step=0.1, walkers=16, thin=10),
}
