"""The order in which the remaining nodes are eliminated, and where the Cholesky factor is kept.

Nested dissection cuts the board along block edges. Each cut is a front: a dense panel of the
factor, with a column for each node on the cut. Its rows are those nodes, then the nodes around
the piece that it cuts, then the load, which so gets its forward substitution for free.
"""

import functools
from collections.abc import Iterator

import numpy as np

from hpc_hybrid.arrays import Array
from hpc_hybrid.models.poisson.benchmark import BOARD

# The kernel works on TILE × TILE numbers at once: 16 of the 32 vector registers of AVX-512.
TILE = 4

_Piece = tuple[int, int, int, int]


class Dissection:
    """The fronts for blocks of m cells a side.

    - `number[i, j]` is a node's place in the order, from 0 to `unknowns` - 1. The load has the
      number `unknowns`; fixed nodes and padding have `nothing`.
    - `rows[f]` are the numbers of front f's rows, and the first `widths[f]` are its columns.
    - Entry (r, c) of front f is number starts[f] + c (heights[f] + 1) + r of the factor. The
      odd stride spreads the columns over the cache. The first TILE² numbers take what is
      written to entries that do not exist.
    """

    def __init__(self, m: int) -> None:
        cuts = list(_cuts((0, BOARD, 0, BOARD), m))
        ordered = np.vstack([nodes for nodes, _ in cuts])
        self.unknowns, self.nothing = len(ordered), len(ordered) + 1
        self.number = np.full((BOARD * m + 1, BOARD * m + 1), self.nothing)
        self.number[*ordered.T] = np.arange(self.unknowns)
        self.rows: list[Array] = []
        for nodes, (left, right, bottom, top) in cuts:
            piece = self.number[left * m : right * m + 1, bottom * m : top * m + 1]
            around = np.unique(np.concatenate([piece[0], piece[-1], piece[:, 0], piece[:, -1]]))
            free = around[around < self.unknowns]
            self.rows.append(np.concatenate([self.number[*nodes.T], free, [self.unknowns]]))
        self.widths = np.array([len(nodes) for nodes, _ in cuts])
        # Tiles start at the top of the front, and also just below its columns' own rows.
        below = np.array([len(rows) for rows in self.rows]) - self.widths
        self.heights = _whole_tiles(self.widths + _whole_tiles(below))
        *starts, self.size = TILE**2 + np.cumsum([0, *(self.widths * (self.heights + 1))])
        self.starts = np.array(starts)
        self._front = np.repeat(np.arange(len(cuts)), self.widths)
        self._row = np.zeros((len(cuts), self.nothing + 1), np.int64)
        for front, rows in enumerate(self.rows):
            self._row[front, rows] = np.arange(len(rows))

    def places(self, row: Array, column: Array) -> Array:
        """Where the entries with these numbers are kept, or -1 for those that are not."""
        exists = (column <= row) & (column < self.unknowns) & (row <= self.unknowns)
        column = np.minimum(column, self.unknowns - 1)
        front = self._front[column]
        top = self.starts[front] + self._row[front, column] * (self.heights[front] + 1)
        return np.where(exists, top + self._row[front, row], -1)

    def update_places(self, front: int) -> Array:
        """Where the tiles of a front's Schur complement go, in the kernel's order."""
        below = self.rows[front][self.widths[front] :]
        padding = -len(below) % TILE
        tiles = np.pad(below, (0, padding), constant_values=self.nothing).reshape(-1, TILE)
        columns, rows = np.triu_indices(len(tiles))
        # The load is a row but no column.
        wanted = TILE * columns < len(below) - 1
        places = self.places(tiles[rows[wanted], None, :], tiles[columns[wanted], :, None])
        return np.where(places < 0, np.arange(TILE**2).reshape(TILE, TILE), places).ravel()


def _whole_tiles(count: Array) -> Array:
    return -(-count // TILE) * TILE


def _cuts(piece: _Piece, m: int) -> Iterator[tuple[Array, _Piece]]:
    """The nodes of each cut within a piece, and the piece that it cuts; inner cuts first."""
    halves = _best_halves(piece)[1]
    for half in halves:
        yield from _cuts(half, m)
    if halves:
        left, right, bottom, top = halves[1]
        if left > piece[0]:
            nodes = [(left * m, j) for j in range(bottom * m + 1, top * m)]
        else:
            nodes = [(i, bottom * m) for i in range(left * m + 1, right * m)]
        if nodes:
            yield np.array(nodes), piece


@functools.cache
def _best_halves(piece: _Piece) -> tuple[float, tuple[_Piece, ...]]:
    """The least work to eliminate a piece down to pairs of blocks, and the cut that starts it.

    The middle is not always best, because the square's own edge has no unknowns.
    """
    left, right, bottom, top = piece
    wide, high = right - left, top - bottom
    around = high * ((left > 0) + (right < BOARD)) + wide * ((bottom > 0) + (top < BOARD))
    choices = [
        (high, ((left, x, bottom, top), (x, right, bottom, top))) for x in range(left + 2, right, 2)
    ] + [(wide, ((left, right, bottom, y), (left, right, y, top))) for y in range(bottom + 1, top)]

    def work(cut: int, halves: tuple[_Piece, ...]) -> float:
        # The last term is for moving the Schur complement to where it belongs.
        own = (cut + around) ** 3 - around**3 + 3 * around**2
        return own + sum(_best_halves(half)[0] for half in halves)

    return min(((work(*choice), choice[1]) for choice in choices), default=(0.0, ()))
