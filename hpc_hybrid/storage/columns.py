"""Reading stored draws point by point, in bounded memory."""

import contextlib
import dataclasses
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from hpc_hybrid.arrays import Array
from hpc_hybrid.diagnostics.convergence import diagnose
from hpc_hybrid.diagnostics.statistics import Statistics

SLAB_BYTES = 8 << 20
PIECE_BYTES = 2 << 20
# With more passes over the file than this, one transposed copy on disk is quicker.
MOST_PASSES = 4


def point_slabs(field: Any, draws: int, points: range, scratch: Path | None) -> Iterator[Array]:
    """The first `draws` draws at `points`, as (some points, chains, draws) arrays in order.

    The file has the points of one draw side by side, so each slab takes a pass over all of it.
    `scratch` is a folder for a nameless transposed copy; without one the passes are made.
    """
    chains = field.shape[0]
    width = max(1, SLAB_BYTES // max(1, 8 * chains * draws))
    slabs = [points[start : start + width] for start in range(0, len(points), width)]
    with contextlib.ExitStack() as stack:
        copy = None
        if len(slabs) > MOST_PASSES:
            with contextlib.suppress(OSError):  # no room, or no right to write
                stream = stack.enter_context(tempfile.TemporaryFile(dir=scratch, buffering=0))
                copy = _transpose(field, draws, points, stream)
        for slab in slabs:
            values = np.empty((len(slab), chains * draws))
            if copy is None:
                for first, piece in _pieces(field, draws, slab):
                    values[:, first : first + len(piece)] = piece.T
            else:
                for point, row in zip(slab, values, strict=True):
                    os.preadv(copy.fileno(), [row], (point - points.start) * row.nbytes)
            yield values.reshape(len(slab), chains, draws)


def point_statistics(field: Any, draws: int, points: range, scratch: Path | None) -> Statistics:
    """Mean, sd, ESS and R-hat at `points`, from every draw."""
    if not draws:
        return Statistics(*np.full((len(dataclasses.fields(Statistics)), len(points)), np.nan))
    return join_statistics([diagnose(slab) for slab in point_slabs(field, draws, points, scratch)])


def join_statistics(parts: list[Statistics]) -> Statistics:
    """The statistics of several ranges of points, end to end."""
    return Statistics(*map(np.concatenate, zip(*map(dataclasses.astuple, parts), strict=True)))


def _pieces(field: Any, draws: int, points: range) -> Iterator[tuple[int, Array]]:
    """(index of the first row, rows) with the chains end to end."""
    rows = max(1, PIECE_BYTES // (8 * field.shape[2]))
    together = max(1, rows // max(1, draws))
    for chain in range(0, field.shape[0], together):
        for start in range(0, draws, rows):
            span = slice(start, min(start + rows, draws))
            group = range(chain, min(chain + together, field.shape[0]))
            parts = [field[one, span][:, points.start : points.stop] for one in group]
            yield chain * draws + start, parts[0] if together == 1 else np.concatenate(parts)


def _transpose(field: Any, draws: int, points: range, stream: IO[bytes]) -> IO[bytes]:
    length = field.shape[0] * draws
    for first, piece in _pieces(field, draws, points):
        for point, row in enumerate(np.ascontiguousarray(piece.T)):
            if os.pwrite(stream.fileno(), row, 8 * (point * length + first)) != row.nbytes:
                raise OSError("the scratch file could not be written whole")
    return stream
