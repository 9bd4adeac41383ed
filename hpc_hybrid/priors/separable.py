"""The product U = F C Gᵀ, from a table of coefficients to values on a rectangle."""

from hpc_hybrid.arrays import Array
from hpc_hybrid.kernels.affine import PANEL, pack_panels, panel_product
from hpc_hybrid.kernels.stage import Stage, integers, reals, stage_function
from hpc_hybrid.kernels.vector import LANES, Pointer, lane_array, load, skip, store


def separable(f: Array, g: Array) -> list[Stage]:
    """The two stages from C to U. Both tables are flat and row-major, each entry a vector."""
    return [_times_transpose(g, f.shape[1]), _times_transpose(f, len(g))]


def _times_transpose(matrix: Array, count: int) -> Stage:
    """Y = matrix @ Xᵀ for X of `count` rows, so that every sum runs along contiguous memory."""
    rows, depth = matrix.shape
    entries = (rows, depth, count, *pack_panels(matrix), lane_array(PANEL))
    return Stage(_product, count * depth, rows * count, *entries)


@stage_function
def _product(context: Pointer, x: Pointer, y: Pointer, active: int, first_chain: int) -> int:
    rows, depth, count = context[0], context[1], context[2]
    ranges, panel, sums = integers(context, 3), reals(context, 4), reals(context, 5)
    for top in range(0, rows, PANEL):
        first, last = ranges[0], ranges[1]
        for column in range(count):
            panel_product(panel, skip(x, column * depth * LANES), first, last, sums)
            for row in range(top, min(top + PANEL, rows)):
                store(y, row * count + column, load(sums, row - top))
        panel, ranges = skip(panel, (last - first) * PANEL), skip(ranges, 2)
    return 0
