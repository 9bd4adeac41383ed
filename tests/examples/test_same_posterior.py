"""x′ = -u x as the built-in, a Python function, a program and a real UM-Bridge server."""

import subprocess

import numpy as np
import pytest

import hpc_hybrid
from tests.models.outside.support import SERVE, serving

PROBLEM = """
[grid]
interval = [0.0, 1.0]
points = 21
[prior]
kernel = "matern"
nu = 2.5
length = 1.0
mean = 0.5
modes = 8
[data]
file = "data.csv"
column = "x"
[noise]
sd = 0.1
[model]
"""

FUNCTION = """
import numpy as np

def forward(u):
    return np.exp(-np.cumsum(u[1:] + u[:-1]) / 40)[1::2]

def wrong(u):
    return forward(1.25 * u)
"""

PROGRAM = r"""
#include <math.h>
#include <stdio.h>
int main(void) {
    FILE *in = fopen("input.txt", "r"), *out = fopen("output.txt", "w");
    double before = 0, now, sum = 0;
    for (int i = 0; fscanf(in, "%lf", &now) == 1; i++, before = now) {
        if (i) sum += before + now;
        if (i && i % 2 == 0) fprintf(out, "%.17g\n", exp(-sum / 40));
    }
    return fclose(out);
}
"""

SERVER = """
import umbridge

class Decay(umbridge.Model):
    supports_evaluate = lambda self: True
    get_input_sizes = lambda self, config: [21]
    get_output_sizes = lambda self, config: [10]
    __call__ = lambda self, parameters, config: [forward(np.array(parameters[0])).tolist()]

MODELS = [Decay("decay")]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decay")
    x = np.exp(-np.linspace(0.1, 1, 10)) + 0.1 * np.random.default_rng(0).normal(size=10)
    np.savetxt(folder / "data.csv", x, header="x", comments="")
    (folder / "model.py").write_text(FUNCTION)
    (folder / "server.py").write_text(FUNCTION + SERVER + SERVE)
    (folder / "solver.c").write_text(PROGRAM)
    subprocess.run(["cc", "-o", "solver", "solver.c", "-lm"], cwd=folder, check=True)
    return folder


def sample(folder, model, steps=300):
    (folder / "problem.toml").write_text(PROBLEM + model)
    return hpc_hybrid.sample(folder / "problem.toml", chains=4, warmup=100, steps=steps).statistics


@pytest.fixture(scope="module")
def built_in(folder):
    return sample(folder, 'kind = "ode"\nobservations = 10', steps=5000)


def standard_errors_apart(a, b):
    """The largest difference of the means and of the sds, in Monte Carlo standard errors."""
    error = np.sqrt(sum(it.sd**2 / np.minimum(it.ess_bulk, it.ess_tail) for it in (a, b)))
    return max(np.max(abs(a.mean - b.mean) / error), np.max(abs(a.sd - b.sd) / error * 2**0.5))


def assert_same(found, built_in):
    assert found.ess_bulk.min() > 400
    assert standard_errors_apart(found, built_in) < 4


def test_a_python_function(folder, built_in):
    assert_same(sample(folder, 'kind = "python"\ntarget = "model.py:forward"'), built_in)


def test_an_executable(folder, built_in):
    assert_same(sample(folder, 'kind = "command"\ncommand = ["./solver"]'), built_in)


def test_a_umbridge_server(folder, built_in):
    with serving(folder / "server.py") as url:
        assert_same(sample(folder, f'kind = "umbridge"\nurl = "{url}"'), built_in)


def test_another_model_is_told_apart(folder, built_in):
    found = sample(folder, 'kind = "python"\ntarget = "model.py:wrong"')
    assert standard_errors_apart(found, built_in) > 4
