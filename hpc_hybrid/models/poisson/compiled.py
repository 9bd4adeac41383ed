"""The direct solver, vectorised across chains: assemble, factor, substitute, observe."""

import math

import numpy as np

from hpc_hybrid.arrays import Array
from hpc_hybrid.kernels.jit import inline
from hpc_hybrid.kernels.stage import Stage, integers, reals, stage_function
from hpc_hybrid.kernels.vector import Pointer, Vec, fma, lane_array, load, skip, splat, store, where
from hpc_hybrid.models.poisson.benchmark import BLOCKS, BOARD, OBSERVATIONS, sensors
from hpc_hybrid.models.poisson.cholesky import factorise, substitute
from hpc_hybrid.models.poisson.condensation import Pair, condense_block, condense_pair
from hpc_hybrid.models.poisson.dissection import Dissection


def bytes_needed(cells: int) -> int:
    """An upper estimate of the peak memory of `compiled_stage`."""
    m = cells // BOARD
    return 100_000 * m**2 + 160 * m**3


def compiled_stage(cells: int) -> Stage:
    """The stage from the 64 values of θ to the 169 observations."""
    m = cells // BOARD
    block = condense_block(m)
    pair, order = condense_pair(block), Dissection(m)
    corners = m * np.stack(np.divmod(np.arange(BLOCKS), BOARD)[::-1], axis=-1)

    def numbers_of(table: Array, origins: Array, nodes: Array) -> Array:
        return table[*(origins[:, None] + nodes).transpose(2, 0, 1)]

    # In p, the seams follow the unknowns, the load and the zero of the fixed nodes.
    with_seams, first_seam = order.number.copy(), order.nothing + 1
    seams = (corners[::2, None] + pair.seam).reshape(-1, 2)
    with_seams[*seams.T] = first_seam + np.arange(len(seams))
    p = lane_array(first_seam + len(seams))
    p[order.unknowns] = -1.0

    cell, hats = sensors(cells)
    fields = np.concatenate([block.shapes, block.bubble[None]])
    at_sensors = [
        np.tensordot(fields[:, i : i + 2, j : j + 2], hat)
        for (i, j), hat in zip(cell % m, hats, strict=True)
    ]
    rows = [len(rows) for rows in order.rows]
    padded = [
        np.pad(numbers, (0, height - len(numbers)), constant_values=order.nothing)
        for numbers, height in zip(order.rows, order.heights, strict=True)
    ]
    tables = [
        *_assembly(pair, order, numbers_of(order.number, corners[::2], pair.rim)),
        np.column_stack([order.starts, order.widths, rows, order.heights]),
        np.concatenate([order.update_places(front) for front in range(len(rows))]),
        np.concatenate(padded[::-1]),
        numbers_of(order.number, corners, block.rim),
        np.column_stack([*pair.seam_weights, pair.seam_bubble]),
        numbers_of(with_seams, corners, block.rim),
        np.array(at_sensors),
        cell // m @ [1, BOARD],
    ]
    scratch = lane_array(order.size), p, lane_array(order.heights.max())
    tables = [np.ascontiguousarray(table) for table in tables]
    return Stage(_solve, BLOCKS, OBSERVATIONS, m, len(rows), first_seam, *scratch, *tables)


def _assembly(pair: Pair, order: Dissection, numbers: Array) -> tuple[Array, Array, Array]:
    """Triples of weights; (place in the factor, triple) for each term; and the ends of the runs.

    Each pair has two runs of terms, for its matrix and for its load.
    """
    i, j = np.tril_indices(len(pair.rim))
    loads = np.vstack([pair.loads, np.zeros(len(pair.rim))])
    triples = np.hstack([pair.stiffness[:, i, j], loads]).T
    runs = []
    for rim in numbers:
        matrix = order.places(np.maximum(rim[i], rim[j]), np.minimum(rim[i], rim[j]))
        for first, places in ((0, matrix), (len(i), order.places(np.array(order.unknowns), rim))):
            used = np.argsort(places)[np.sum(places < 0) :]
            runs.append(np.column_stack([places[used], 3 * (first + used)]))
    return triples, np.vstack(runs), np.cumsum([0, *map(len, runs)])


@inline
def _gathered_dot(weights: Pointer, numbers: Pointer, p: Pointer, count: int) -> Vec:
    s0 = s1 = s2 = s3 = splat(0.0)
    for k in range(0, count, 4):
        s0 = fma(weights[k], load(p, numbers[k]), s0)
        s1 = fma(weights[k + 1], load(p, numbers[k + 1]), s1)
        s2 = fma(weights[k + 2], load(p, numbers[k + 2]), s2)
        s3 = fma(weights[k + 3], load(p, numbers[k + 3]), s3)
    return (s0 + s1) + (s2 + s3)


@stage_function
def _solve(context: Pointer, theta: Pointer, y: Pointer, active: int, first_chain: int) -> int:
    # Context: 0 cells a block side, 1 fronts, 2 first seam node; 3-5 scratch; 6-8 assembly;
    # 9-11 fronts, their updates and rows; 12-13 seams; 14-16 sensors.
    rim, fronts, count, seam = 4 * context[0], integers(context, 9), context[1], context[2]
    factor, p, local = reals(context, 3), reals(context, 4), reals(context, 5)

    triples, terms, ends = reals(context, 6), integers(context, 7), integers(context, 8)
    poison = splat(0.0)
    for run in range(BLOCKS):
        value, a, b = load(theta, run), load(theta, run & ~1), load(theta, run | 1)
        poison = where((value > 0.0) & (value < math.inf), poison, math.nan)
        inverse = 1.0 / (a + b)
        both = a * (b * inverse)
        if run & 1:
            a, b = a * inverse, b * inverse
        for term in range(ends[run], ends[run + 1]):
            place, weights = terms[2 * term], skip(triples, terms[2 * term + 1])
            total = fma(weights[0], a, fma(weights[1], b, load(factor, place)))
            store(factor, place, fma(weights[2], both, total))

    factorise(factor, fronts, count, integers(context, 10))
    substitute(factor, fronts, count, integers(context, 11), p, local)

    for block in range(0, BLOCKS, 2):
        a, b = load(theta, block), load(theta, block + 1)
        numbers, weights = skip(integers(context, 12), block * rim), reals(context, 13)
        for _ in range(context[0] - 1):
            total = fma(a, _gathered_dot(weights, numbers, p, rim), weights[2 * rim])
            total = fma(b, _gathered_dot(skip(weights, rim), skip(numbers, rim), p, rim), total)
            store(p, seam, total / (a + b))
            seam, weights = seam + 1, skip(weights, 2 * rim + 1)

    rims, weights, blocks = integers(context, 14), reals(context, 15), integers(context, 16)
    for sensor in range(OBSERVATIONS):
        block = blocks[sensor]
        total = _gathered_dot(weights, skip(rims, block * rim), p, rim)
        store(y, sensor, total + weights[rim] / load(theta, block) + poison)
        weights = skip(weights, rim + 1)
    return 0
