"""Bayesian inference of an unknown function by adaptive MCMC in function space.

The names in `__all__` are the whole public interface; docs/python.md describes them.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hpc_hybrid.errors import InputError, ModelError, RunError
from hpc_hybrid.version import __version__

if TYPE_CHECKING:
    from hpc_hybrid.api import Result, load, sample
    from hpc_hybrid.problems.problem import Problem

__all__ = [
    "InputError",
    "ModelError",
    "Problem",
    "Result",
    "RunError",
    "__version__",
    "load",
    "sample",
]


def __getattr__(name: str) -> Any:
    # Imported late: the command line must set its thread limits before NumPy loads.
    if name not in __all__:
        raise AttributeError(f"module 'hpc_hybrid' has no attribute '{name}'")
    module = "hpc_hybrid.problems.problem" if name == "Problem" else "hpc_hybrid.api"
    return getattr(importlib.import_module(module), name)


def __dir__() -> list[str]:
    return __all__
