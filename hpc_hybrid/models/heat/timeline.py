"""Time levels, and the weights of variable-step BDF2 on them."""

from dataclasses import dataclass

import numpy as np

from hpc_hybrid.arrays import Array

# Variable-step BDF2 is zero-stable while each step is under 1 + √2 times the one before.
GROWTH = 2.0


@dataclass(frozen=True)
class Timeline:
    """Step n leads from `times[n]` to `times[n + 1]`.

    With (a, b, c) = weights[n], dT/dt at its end is a T_new - b T_now - c T_before. The first
    step is implicit Euler, whose one local error of second order keeps the whole of second order.
    """

    times: Array
    weights: Array

    @property
    def steps(self) -> int:
        """The number of steps."""
        return len(self.weights)

    @property
    def even(self) -> bool:
        """Whether all steps have one length."""
        return bool(np.all(self.weights[1:, 0] == 1.5 * self.weights[0, 0]))


def timeline_through(marks: Array, steps: int) -> tuple[Timeline, Array]:
    """Levels that include the increasing `marks`, and the level of each mark.

    No step is longer than 1/`steps` of the whole.
    """
    gaps = np.diff(marks)
    parts = np.ceil(gaps * (steps / gaps.sum()) * (1 - 1e-9)).astype(np.int64)
    within = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    times = np.repeat(marks[:-1], parts) + within * np.repeat(gaps / parts, parts)
    times = _limit_growth(np.unique(np.append(times, marks[-1])))
    return Timeline(times, _bdf2(_merge_close(np.diff(times)))), np.searchsorted(times, marks)


def _limit_growth(times: Array) -> Array:
    most = GROWTH * (1 + 1e-9)
    lengths = np.diff(times)
    if np.all(lengths[1:] <= most * lengths[:-1]):
        return times
    graded = times[:2].tolist()
    for end in times[2:].tolist():
        while (rest := end - graded[-1]) > most * (last := graded[-1] - graded[-2]):
            graded.append(graded[-1] + min(GROWTH * last, rest / 2))
        graded.append(end)
    return np.array(graded)


def _merge_close(lengths: Array) -> Array:
    """Give one length to steps that differ by rounding only, so that they share a matrix."""
    values, index = np.unique(lengths, return_inverse=True)
    group = np.cumsum(np.diff(values, prepend=values[0]) > 1e-10 * values)[index]
    return (np.bincount(group, lengths) / np.bincount(group))[group]


def _bdf2(lengths: Array) -> Array:
    ratio = np.append(0.0, lengths[1:] / lengths[:-1])
    weights = [(1 + 2 * ratio) / (1 + ratio), 1 + ratio, -(ratio**2) / (1 + ratio)]
    return np.column_stack(weights) * (1 / lengths[:, None])
