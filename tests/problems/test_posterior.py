"""The assembled misfit is the one that the data and the noise define."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpc_hybrid.errors import InputError
from hpc_hybrid.problems.definition import define, restore
from hpc_hybrid.problems.posterior import assemble, forward
from hpc_hybrid.problems.problem import Problem
from hpc_hybrid.problems.problem_file import builtin_names

NAN = np.nan
GRID = {"interval": [0, 1], "points": 7}
COVARIANCE = 0.01 * np.exp(-np.abs(np.subtract.outer(range(4), range(4))))


def square(u):
    return u[:4] ** 2


def points(posterior):
    return np.random.default_rng(1).standard_normal((3, posterior.prior.modes))


def assert_misfit(posterior, observed, covariance, predictions=None):
    z, keep = points(posterior), ~np.isnan(observed)
    if predictions is None:
        predictions = posterior.prior.field(z)[:, :4] ** 2
    gap = (predictions - observed)[:, keep]
    expected = 0.5 * np.sum(gap.T * np.linalg.solve(covariance[np.ix_(keep, keep)], gap.T), axis=0)
    assert_array_equal(posterior.observed, observed)
    assert_allclose(posterior.predict(z), predictions, rtol=1e-10)
    assert_allclose(posterior.target.misfit(z)[:, 0], expected, rtol=1e-9)


@pytest.fixture
def own(tmp_path):
    (tmp_path / "model.py").write_text("def forward(u):\n    return u[:4] ** 2\n")
    (tmp_path / "p.toml").write_text(
        '[model]\nkind = "python"\ntarget = "model.py:forward"\n'
        "[grid]\ninterval = [0, 1]\npoints = 7\n[noise]\nsd = 0.1\n"
    )

    def definition(data=None, **overrides):
        (tmp_path / "d.csv").write_text(data or "")
        dotted = {key.replace("_", "."): value for key, value in overrides.items()}
        return define(tmp_path / "p.toml", dotted, data and tmp_path / "d.csv")

    return definition


def test_missing_readings_and_a_column_of_sds(own):
    text = "t;y;s\n5;1,5;0,1\n6;;\n7;2,5;0,2\n8;3;0,4\n"
    posterior = assemble(own(text, data_column="y", noise_sd="s", data_coordinates="t"))
    assert_misfit(posterior, np.array([1.5, NAN, 2.5, 3]), np.diag([0.1, 1, 0.2, 0.4]) ** 2)
    assert_array_equal(posterior.coordinates, [5, 6, 7, 8])
    assert any("3 observations" in note and "1 missing" in note for note in posterior.notes)
    assert set(posterior.fingerprints) == {"d.csv", "model.py"}


def test_several_columns_are_read_row_by_row(own):
    posterior = assemble(own("1 2 0.5\n3 4 0.25\n", data_column=[1, 2], noise_sd=[0.1, "3"]))
    assert_misfit(posterior, np.arange(1.0, 5), np.diag([0.1, 0.5, 0.1, 0.25]) ** 2)


def test_a_missing_reading_drops_its_row_and_column_of_the_covariance(own, tmp_path):
    np.savetxt(tmp_path / "c.txt", COVARIANCE)
    posterior = assemble(own("1\nNaN\n3\n4\n", noise_covariance=tmp_path / "c.txt"))
    assert_misfit(posterior, np.array([1, NAN, 3, 4]), COVARIANCE)
    assert "c.txt" in posterior.fingerprints


@pytest.mark.parametrize(
    ("text", "observed"),
    [
        ("y\n1\n\n3\n4\n", [1, NAN, 3, 4]),
        ('y\n""\n2\n3\n4\n', [NAN, 2, 3, 4]),
        ("y\n\n1\n2\n\n3\n4\n\n", [1, 2, 3, 4]),
        ("1 2 3 4\n", [1, 2, 3, 4]),
    ],
)
def test_the_models_length_decides_what_an_empty_line_is(own, text, observed):
    assert_array_equal(assemble(own(text)).observed, observed)


@pytest.mark.parametrize(
    ("text", "overrides", "words"),
    [
        (None, {}, "data.synthetic = true"),
        ("y\n1\n2\n3\n", {}, "4 numbers, but the data have 3"),
        ("y\n1\n\n3\n\n4\n", {}, "line 3 is empty"),
        ("t,y\n1,2\n", {}, "data.column must say"),
        ("t,y\n1,\n2,3\n", {"data_column": "z"}, "no column 'z'"),
        ("y,s\n1,1\n2,0\n3,1\n4,1\n", {"data_column": "y", "noise_sd": "s"}, "line 3.* is 0"),
        ("y,s\n1,1\n2,\n3,1\n4,1\n", {"data_column": "y", "noise_sd": "s"}, "line 3.* missing"),
        ("1 2 3 4", {"noise_sd": [1, 2, 3]}, "lists 3 entries"),
        (None, {"data_file": "absent.csv"}, "does not exist"),
    ],
)
def test_refusals(own, text, overrides, words):
    with pytest.raises(InputError, match=words):
        assemble(own(text, **overrides))


@pytest.mark.parametrize(
    ("matrix", "words"), [(np.tril(COVARIANCE), "not symmetric"), (np.ones((4, 4)), "definite")]
)
def test_bad_covariances(matrix, words):
    with pytest.raises(InputError, match=words):
        assemble(define(Problem(model=square, data=np.ones(4), noise=matrix, grid=GRID)))


def test_files_named_on_windows_in_another_code_page(own, tmp_path):
    (tmp_path / "данные").mkdir()
    (tmp_path / "данные" / "table.csv").write_text("t,Температура\n0,1\n1,2\n2,3\n3,4\n")
    with (tmp_path / "p.toml").open("a", encoding="cp1251") as file:
        file.write('[data]\nfile = "данные\\table.csv"\ncolumn = "Температура"\n')
    assert_array_equal(assemble(own()).observed, [1, 2, 3, 4])


def test_own_synthetic_data_come_from_the_truth(own):
    posterior = assemble(own(data_synthetic=True, noise_sd=1e-9))
    assert_allclose(posterior.observed, square(posterior.truth), atol=1e-8)


def test_forward_needs_no_data(own):
    assert_array_equal(forward(own(data_file="absent.csv"), np.arange(7.0)), [0, 1, 4, 9])
    with pytest.raises(InputError, match="6 numbers, but the grid has 7"):
        forward(own(), np.arange(6.0))


@pytest.mark.parametrize("name", builtin_names())
def test_builtins_assemble(name):
    posterior = assemble(define(name))
    z = points(posterior)
    gap = (posterior.predict(z) - posterior.observed) / posterior.noise_sd
    assert_allclose(posterior.target.misfit(z)[:, 0], 0.5 * (gap**2).sum(axis=1), rtol=1e-8)
    assert len(posterior.coordinates) == len(posterior.observed)
    posterior.close()


def test_synthetic_data_depend_on_their_seed_and_not_on_the_mesh():
    usual = assemble(define("robin"))
    changes = {"grid.points": 51, "prior.modes": 3, "model.cells": 20, "run.seed": 4}
    other = assemble(define("robin", {**changes, "model.solver": "petsc"}))
    other.close()
    assert_array_equal(other.observed, usual.observed)
    assert_allclose(other.truth, usual.truth[::4], atol=1e-12)
    assert any("leave out" in note for note in other.notes)
    assert not any("leave out" in note for note in usual.notes)
    assert not np.allclose(assemble(define("robin", {"data.seed": 1})).truth, usual.truth)
    noise = (usual.observed - forward(define("robin"), usual.truth)) / usual.noise_sd
    assert abs(np.mean(noise**2) - 1) < 4 * np.sqrt(2 / len(noise))


def test_a_linear_problem_is_compressed_unless_it_has_a_coarse_model(tmp_path):
    times = np.linspace(10, 500, 60) ** 1.1
    rows = np.transpose([times, 21 + np.sin(times / 200), np.full(60, 20)])
    rows[5, 1] = NAN
    np.savetxt(tmp_path / "d.txt", rows, header="Time Temperature T_amb")
    small = {"grid.points": 21, "model.cells": 10}
    plain = assemble(define("slab", small, tmp_path / "d.txt"))
    screened = assemble(define("slab", {**small, "coarse.cells": 10}, tmp_path / "d.txt"))
    z = points(plain)
    assert plain.prior.grid.bounds == ((times[0], times[-1]),)
    assert plain.target.residual.outputs == plain.prior.modes
    assert_misfit(plain, rows[:, 1], 0.05**2 * np.eye(60), screened.predict(z))
    misfit, squares = plain.target.misfit(z)[:, 0], (plain.target.residual(z) ** 2).sum(axis=1)
    assert_allclose(np.diff(misfit), np.diff(squares) / 2, rtol=1e-12)
    assert_allclose(screened.target.coarse_residual(z), screened.target.residual(z), atol=1e-8)


@pytest.mark.parametrize(
    ("noise", "covariance"),
    [(0.5, np.eye(4) / 4), ([1, 2, 3, 4], np.diag([1, 4, 9, 16])), (COVARIANCE, COVARIANCE)],
)
def test_a_problem_from_python(noise, covariance):
    data = np.ma.masked_equal([[1, -999], [3, 4]], -999)
    prior = {"mean": np.arange(7), "covariance": np.eye(7)}
    problem = Problem(model=square, data=data, noise=noise, prior=prior, grid=GRID)
    posterior = assemble(define(problem))
    assert_misfit(posterior, np.array([1, NAN, 3, 4]), covariance)
    assert_allclose(posterior.prior.field(np.zeros((1, 7)))[0], np.arange(7))
    assert {"data array", "prior.mean array", "model function"} <= set(posterior.fingerprints)


def test_a_misfit_from_python_with_a_coarse_one():
    fine, coarse = (lambda u: u.sum(axis=1)), (lambda u: u[:, 0])
    problem = Problem(model=fine, coarse=coarse, misfit=True, batched=True, grid=GRID)
    posterior = assemble(define(problem))
    z = points(posterior)
    assert_allclose(posterior.target.misfit(z)[:, 0], fine(posterior.prior.field(z)))
    assert_allclose(posterior.target.coarse_misfit(z)[:, 0], coarse(posterior.prior.field(z)))
    assert posterior.observed is posterior.predict is posterior.target.residual is None


def test_a_problem_is_passed_again_to_be_restored():
    problem = Problem(model=square, data=np.ones(4), noise=1, grid=GRID)
    definition = define(problem, {"prior.sd": 2})
    record = json.loads(json.dumps(definition.record()))
    assert restore(record, problem).config == definition.config
    with pytest.raises(InputError, match="from the script"):
        restore(record)
    other = Problem(model=square, data=[1, 1, 1, 2], noise=1, grid=GRID)
    assert assemble(define(other)).fingerprints != assemble(definition).fingerprints


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model": "f"}, "takes a function"),
        ({"noise": None}, "needs both"),
        ({"noise": [1, 2]}, r"shape \(2,\)"),
        ({"noise": -1}, "greater than 0"),
        ({"data": [1j]}, "real numbers"),
        ({"data": "d.csv"}, "real numbers"),
        ({"data": []}, "empty"),
        ({"misfit": True}, "no data or noise"),
        ({"prior": {"lenght": 1}}, "prior.length"),
    ],
)
def test_a_bad_problem_is_refused_when_it_is_made(change, words):
    with pytest.raises(InputError, match=words):
        Problem(**{"model": square, "data": np.ones(4), "noise": 1, "grid": GRID, **change})
