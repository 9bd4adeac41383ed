"""The cases of a study: which runs it makes, and with which settings."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hpc_hybrid.errors import InputError
from hpc_hybrid.problems.definition import Definition

DEFAULT_SAMPLERS = ("pcn", "apcn", "hybrid")
MESH_KEYS = ("model.cells", "model.steps")
_OWN_FLAGS = {"grid.points": "--grids", "sampler.name": "--samplers"}


@dataclass(frozen=True)
class Design:
    """What a study varies. Empty `grids` and `samplers` stand for the defaults."""

    grids: Sequence[int] = ()
    samplers: Sequence[str] = ()
    vary: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    petsc_from: int | None = None


@dataclass(frozen=True)
class Case:
    """One run. `overrides` are laid over the user's own, and `name` is that of its files."""

    name: str
    sampler: str
    grid: int
    varied: dict[str, Any]
    overrides: dict[str, Any]


def plan_cases(base: Definition, given: Mapping[str, Any], design: Design) -> list[Case]:
    """Every sampler on every grid with every varied value. `given` keys are not refined."""
    for key in design.vary:
        if key in _OWN_FLAGS:
            raise InputError(f"--vary does not take {key}. List its values with {_OWN_FLAGS[key]}.")
        if key in given:
            raise InputError(f"{key} is both set and varied. Leave one of the two out.")
    if design.samplers and "sampler.name" in given:
        raise InputError("Give either --sampler or --samplers, not both.")
    named = [given["sampler.name"]] if "sampler.name" in given else DEFAULT_SAMPLERS
    grids = _grids(base, design)
    shared = {} if "points" in base.config["output"] else _output_points(base, grids)
    cases = []
    for sampler, values, grid in itertools.product(
        design.samplers or named,
        itertools.product(*design.vary.values()),
        grids or _shape(base)[:1],
    ):
        varied = dict(zip(design.vary, values, strict=True))
        refined = _refined(base, grid, given) if grids else {}
        overrides = {**shared, **refined, "sampler.name": sampler, **varied}
        overrides |= _solver(base, overrides, design.petsc_from)
        name = _name(sampler, grid, varied)
        # With one seed for all, the cases would agree better than their errors allow.
        seed = overrides.get("run.seed", base.config["run"].get("seed", 0))
        overrides["run.seed"] = int(_digest([seed, name]), 16) >> 1
        cases.append(Case(name, sampler, grid, varied, overrides))
    return cases


def show(value: Any) -> str:
    """A varied value as the user would type it."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _shape(base: Definition) -> list[int]:
    grid = base.settings.grid
    if isinstance(grid.points, int):
        return [grid.points] * (2 if grid.rectangle else 1)
    return list(grid.points)


def _grids(base: Definition, design: Design) -> list[int]:
    """The grids to refine through, or none if the problem keeps its own."""
    grid, prior = base.settings.grid, base.settings.prior
    fixed = (
        "its unknown is a row of coefficients"
        if not (grid.interval or grid.rectangle)
        else f"prior.kernel = '{prior.kernel}' belongs to one grid"
        if not prior.stationary
        else ""
    )
    if design.grids and fixed:
        raise InputError(
            f"--grids cannot refine {base.name}: {fixed}. Leave --grids out; "
            "--vary model.cells=... refines a PDE mesh alone."
        )
    if design.grids or design.vary or fixed:
        return sorted(design.grids)
    intervals = _shape(base)[0] - 1
    return sorted({max(round(intervals * factor), 2) + 1 for factor in (0.25, 0.5, 1, 2)})


def _refined(base: Definition, grid: int, given: Mapping[str, Any]) -> dict[str, Any]:
    shape = _shape(base)
    factor = (grid - 1) / max(shape[0] - 1, 1)
    points = [max(round((count - 1) * factor), 1) + 1 for count in shape]
    refined: dict[str, Any] = {"prior.modes": "all"}
    for key in MESH_KEYS:
        count = base.config["model"].get(key.removeprefix("model."))
        if isinstance(count, int):
            refined[key] = max(round(count * factor), 2)
    kept = {key: value for key, value in refined.items() if key not in given}
    return {"grid.points": points if len(points) == 2 else grid, **kept}


def _output_points(base: Definition, grids: list[int]) -> dict[str, int]:
    """Few output points, and where the grids allow it the same ones on all of them."""
    shape = _shape(base)
    if not (base.settings.grid.interval or base.settings.grid.rectangle):
        return {}
    common = math.gcd(*(grid - 1 for grid in grids or shape[:1]))
    choices = range(8, 33) if len(shape) == 1 else range(4, 9)
    shared = [count for count in choices if common % count == 0]
    # Without shared points the cases are compared by interpolation, which needs more of them.
    intervals = shared[0] if shared else 64 if len(shape) == 1 else 12
    return {"output.points": intervals + 1}


def _solver(base: Definition, overrides: dict[str, Any], least: int | None) -> dict[str, str]:
    model = base.config["model"]
    if least is None:
        return {}
    if "solver" not in model:
        raise InputError(f"--petsc-from does not apply: the model '{model['kind']}' has no solver.")
    if "model.solver" in overrides:
        raise InputError("model.solver is varied, so leave --petsc-from out.")
    cells = overrides.get("model.cells", model["cells"])
    return {"model.solver": "petsc"} if isinstance(cells, int) and cells >= least else {}


def _name(sampler: str, grid: int, varied: dict[str, Any]) -> str:
    name = "-".join([sampler, str(grid), *(f"{key}={show(v)}" for key, v in varied.items())])
    safe = re.sub(r"[^a-z0-9_.=-]", "_", name)[:100]
    return name if safe == name else f"{safe}-{_digest(name)}"


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:8]
