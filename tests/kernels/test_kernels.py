"""Each compiled building block against its plain NumPy twin."""

import numpy as np
import pytest
from scipy import sparse, stats

from hpc_hybrid.kernels.affine import Affine
from hpc_hybrid.kernels.functions import log
from hpc_hybrid.kernels.jit import kernel
from hpc_hybrid.kernels.pipeline import exponential, fuse, half_square, pipeline
from hpc_hybrid.kernels.random import chain_keys, fill_normal, stream_at
from hpc_hybrid.kernels.stage import Callback
from hpc_hybrid.kernels.vector import LANES, lane_array, load, store

RNG = np.random.default_rng(0)


@kernel
def logs(x):
    for row in range(len(x)):
        store(x, row, log(load(x, row)))


@kernel
def draw(keys, out):
    for step in range(len(out)):
        fill_normal(stream_at(keys, step), out[step], out.shape[1])


def normals(seed, chains, steps, rows):
    out = lane_array(steps, rows)
    draw(chain_keys(seed, chains), out)
    return out


def plain_normals(key, step, rows):
    wrap = (1 << 64) - 1

    def mix(word):
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & wrap
        word = (word ^ word >> 27) * 0x94D049BB133111EB & wrap
        return word ^ word >> 31

    def rotate(word, count):
        return (word << count | word >> 64 - count) & wrap

    s = [mix(int(word) + step * 0x9E3779B97F4A7C15 & wrap) for word in key]
    words = []
    for _ in range(rows):
        words.append(rotate(s[0] + s[3] & wrap, 23) + s[0] & wrap)
        carried = s[1] << 17 & wrap
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= carried
        s[3] = rotate(s[3], 45)
    unit = np.array([((word >> 12) + 0.5) / 2**52 for word in words]).reshape(2, -1)
    sign = np.array([1 - 2 * (word & 1) for word in words[rows // 2 :]])
    radius, angle = np.sqrt(-2 * np.log(unit[0])), (unit[1] - 0.5) * np.pi
    return np.column_stack([sign * radius * np.cos(angle), radius * np.sin(angle)]).ravel()


def test_exp_and_log_are_accurate():
    x = np.concatenate([RNG.uniform(-700, 700, 4000), RNG.normal(size=4000)])
    np.testing.assert_allclose(exponential(len(x))(x[None])[0], np.exp(x), rtol=1e-15)
    values = np.exp(x).reshape(-1, LANES)
    expected = np.log(values)
    logs(values)
    np.testing.assert_allclose(values, expected, rtol=1e-15)


def test_exp_keeps_its_limits():
    x = np.array([[np.nan, np.inf, -np.inf, 1e4, -1e4, 0.0]])
    np.testing.assert_array_equal(exponential(6)(x)[0], [np.nan, np.inf, 0, np.inf, 0, 1])


def test_normals_match_the_plain_generator():
    keys = chain_keys(3, range(LANES))
    out = normals(3, range(LANES), 5, 40)
    np.testing.assert_allclose(out[4, :, 6], plain_normals(keys[:, 6], 4, 40), atol=1e-14)


def test_normals_are_normal_and_independent_across_chains_steps_and_rows():
    out = normals(0, range(LANES), 40_000, 6)
    assert stats.kstest(out.ravel(), "norm").pvalue > 1e-4
    pairs_of_steps = out.reshape(20_000, -1)
    for values in (pairs_of_steps, pairs_of_steps**2):
        correlation = np.corrcoef(values.T) - np.eye(values.shape[1])
        assert np.abs(correlation).max() < 5.5 / np.sqrt(len(values))


def test_a_chains_numbers_do_not_depend_on_its_lane():
    first, second = normals(1, range(8), 3, 4), normals(1, range(5, 7), 3, 4)
    np.testing.assert_array_equal(first[..., 5:7], second[..., :2])
    assert not np.any(first == normals(2, range(8), 3, 4))


@pytest.mark.parametrize("shape", [(1, 1), (8, 3), (13, 29), (50, 7)])
@pytest.mark.parametrize("form", [np.array, np.triu, np.tril, np.zeros_like, sparse.csr_matrix])
def test_affine_matches_numpy(shape, form):
    matrix, offset = form(RNG.normal(size=shape)), RNG.normal(size=shape[0])
    x = RNG.normal(size=(11, shape[1]))
    np.testing.assert_allclose(Affine(matrix, offset).stage(x), x @ matrix.T + offset, atol=1e-13)


def test_a_pipeline_fuses_only_what_gets_cheaper():
    wide, narrow = Affine(RNG.normal(size=(40, 3)), 1.0), Affine(RNG.normal(size=(3, 40)), 2.0)
    assert len(fuse([wide, narrow])) == 1
    assert len(fuse([narrow, wide])) == 2
    x = RNG.normal(size=(9, 3)) / 50
    inner = (x @ wide.matrix.T + 1) @ narrow.matrix.T + 2
    whole = pipeline([wide, narrow, exponential(3), half_square(3, 7.0)])
    np.testing.assert_allclose(whole(x)[:, 0], 0.5 * np.exp(2 * inner).sum(1) + 7, rtol=1e-12)
    np.testing.assert_array_equal(whole(x)[3:5], whole(x[3:5]))


def test_a_callback_sees_only_wanted_rows_and_its_error_comes_through():
    seen = []

    def double(rows, chains):
        seen.extend(chains)
        if rows.max() > 100:
            raise KeyError("too large")
        return 2 * rows

    whole = pipeline([Callback(double, 2, 2), half_square(2)])
    np.testing.assert_array_equal(whole(np.ones((10, 2)), first_chain=4), np.full((10, 1), 4.0))
    assert seen == list(range(4, 14))
    with pytest.raises(KeyError, match="too large"):
        whole(np.full((1, 2), 101.0))
