"""A UM-Bridge server for a cantilever under an even load. Usage: python server.py PORT."""

import functools
import sys

import numpy as np
import umbridge
from aiohttp import web

GAUGES = np.linspace(0.1, 1.0, 10)


def integral(values, x):
    return np.append(0, np.cumsum(np.diff(x) * (values[1:] + values[:-1]) / 2))


class Cantilever(umbridge.Model):
    """From the bending stiffness at config["points"] even points to the deflection at GAUGES."""

    def get_input_sizes(self, config):
        return [config["points"]]

    def get_output_sizes(self, config):
        return [len(GAUGES)]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        x = np.linspace(0, 1, config["points"])
        curvature = config["load"] * (1 - x) ** 2 / 2 / np.array(parameters[0])
        return [np.interp(GAUGES, x, integral(integral(curvature, x), x)).tolist()]


if __name__ == "__main__":
    # serve_models has no argument for the host, and would listen on every interface.
    web.run_app = functools.partial(web.run_app, host="127.0.0.1")
    umbridge.serve_models([Cantilever("cantilever")], int(sys.argv[1]))
