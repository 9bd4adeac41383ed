"""The heat equation in numbers: every known coefficient on the mesh and at the time levels.

Space is cut into control volumes around the nodes (linear elements with a lumped mass). Node
(i, j) is number i + j * (nodes along x), as in PETSc's DMDA. Tables over time have one row for
each step, and hold the value at its end.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpc_hybrid.arrays import Array
from hpc_hybrid.models.heat.mesh import Axis
from hpc_hybrid.models.heat.timeline import Timeline


@dataclass(frozen=True)
class Separable:
    """The function Σ_k t[n, k] x[i, k] y[j, k]."""

    t: Array
    x: Array
    y: Array

    def profiles(self, nodes: Array) -> Array:
        """The factors in space, as (nodes, terms)."""
        j, i = np.divmod(nodes, len(self.x))
        return self.x[i] * self.y[j]

    def at(self, nodes: Array) -> Array:
        """The values, as (times, nodes)."""
        return self.t @ self.profiles(nodes).T

    def zero(self) -> "Separable":
        """The function 0 on the same points."""
        return Separable(self.t[:, :0], self.x[:, :0], self.y[:, :0])


@dataclass(frozen=True)
class Edge:
    """Heat enters at the rate `supply - loss * T`. If `fixed`, T is `supply` instead.

    The tables are (steps, nodes). The unknown u adds `supply_gain * u` to the supply and
    `loss_gain * u` to the loss. `widths` is each node's share of the edge.
    """

    nodes: Array
    widths: Array
    fixed: bool
    supply: Array
    loss: Array
    supply_gain: Array
    loss_gain: float

    @cached_property
    def has_unknown(self) -> bool:
        """Whether the condition depends on the unknown."""
        return bool(self.loss_gain or self.supply_gain.any())

    @property
    def steady_loss(self) -> bool:
        """Whether the known loss is one number, all along the edge and at all times."""
        return bool(np.all(self.loss == self.loss.flat[0]))

    def insulated(self) -> "Edge":
        """This edge with no heat passing through it."""
        zeros = np.zeros_like(self.supply)
        return Edge(self.nodes, self.widths, False, zeros, zeros, zeros, 0.0)


@dataclass(frozen=True)
class Equation:
    """ρc T_t = ∇·(k∇T) + source, where ρc is `capacity` and k is given for each cell along x.

    `unknown` is the name of the unknown's key. A solver takes the unknown's values at `points`:
    the ends of the steps for a condition on a rod, the nodes of the edge for one on a plate, the
    cells' centres for the conductivity and the nodes for the initial temperature.
    """

    axes: tuple[Axis, Axis]
    timeline: Timeline
    capacity: float
    conductivity: Array
    initial: Separable
    source: Separable
    edges: dict[str, Edge]
    unknown: str
    points: Array

    @property
    def is_plate(self) -> bool:
        """Whether there are two directions in space."""
        return self.axes[1].cells > 0

    @property
    def size(self) -> int:
        """The number of nodes."""
        return (self.axes[0].cells + 1) * (self.axes[1].cells + 1)

    @property
    def is_linear(self) -> bool:
        """Whether the temperature is an affine function of the unknown."""
        return self.unknown not in ("coefficient", "conductivity")

    def volumes(self, nodes: Array) -> Array:
        """The size of these nodes' control volumes."""
        j, i = np.divmod(nodes, self.axes[0].cells + 1)
        return self.axes[0].widths[i] * self.axes[1].widths[j]

    def unforced(self) -> "Equation":
        """The equation with no heat but what the unknown brings."""
        edges = {name: replace(e, supply=np.zeros_like(e.supply)) for name, e in self.edges.items()}
        return replace(self, initial=self.initial.zero(), source=self.source.zero(), edges=edges)

    def with_edges(self, edges: dict[str, Edge]) -> "Equation":
        """The equation with some of its edges replaced."""
        return replace(self, edges={**self.edges, **edges})


@dataclass(frozen=True)
class Probes:
    """What a solver returns: `matrix @ T` at each of the increasing `levels`, level by level."""

    matrix: Any
    levels: Array

    @property
    def size(self) -> int:
        """The number of values."""
        return self.matrix.shape[0] * len(self.levels)

    def slots(self, timeline: Timeline) -> Array:
        """For every level of `timeline`, its place in `levels`, or -1."""
        slots = np.full(timeline.steps + 1, -1, np.int64)
        slots[self.levels] = np.arange(len(self.levels))
        return slots
