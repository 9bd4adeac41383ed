"""The summary of a run: its figures, and what is wrong with it in words."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpc_hybrid.arrays import Array
from hpc_hybrid.diagnostics.statistics import Statistics
from hpc_hybrid.storage.records import FORMAT_VERSION, Header, Progress

# The advice of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
RHAT_LIMIT = 1.01
ESS_LIMIT = 400
INVALID_LIMIT = 0.01
# `informed` gives more of its steps than this to local moves only where its fit is poor.
LOCAL_SHARE_LIMIT = 0.15


def summarise(header: Header, progress: Progress, statistics: Statistics) -> dict[str, Any]:
    """What `summary --json` prints. A figure that cannot be given is None."""
    config, facts = progress.config, progress.facts
    plan, seconds = config["run"], progress.seconds
    varies = statistics.varies
    summary = {
        "problem": header.problem,
        "sampler": config["sampler"]["name"],
        "sampler_details": facts["sampler_details"],
        "modes": header.modes,
        "chains": plan["chains"],
        "seed": plan["seed"],
        "warmup": plan["warmup"],
        "warmup_done": min(progress.step, plan["warmup"]),
        "steps": max(0, progress.step - plan["warmup"]),
        "steps_planned": plan["steps"],
        "thin": plan["thin"],
        "draws": progress.draws,
        "complete": progress.complete,
        "ending": progress.ending,
        "acceptance": facts["acceptance"],
        "step_size": facts["step_size"],
        "ess_min": _figure(np.min, statistics.ess_bulk[varies]),
        "ess_median": _figure(np.median, statistics.ess_bulk[varies]),
        "ess_tail_min": _figure(np.min, statistics.ess_tail[varies]),
        "rhat_max": _figure(np.max, statistics.rhat[varies]),
        "evaluations": facts["evaluations"],
        "coarse_evaluations": facts["coarse_evaluations"],
        "invalid_evaluations": facts["invalid_evaluations"],
        "missing_observations": _missing(header),
        "sampling_seconds": seconds.get("warmup", 0.0) + seconds.get("steps", 0.0),
        "total_seconds": seconds.get("total", 0.0),
        "seconds": seconds,
        "ranks": facts["ranks"],
        "writer": facts["writer"],
        "format_version": FORMAT_VERSION,
    }
    faults = _convergence_faults(summary)
    return summary | {
        "converged": not faults,
        "warnings": faults + _other_warnings(summary, config["stop"]) + facts["warnings"],
        "mean": _numbers(statistics.mean),
        "sd": _numbers(statistics.sd),
    }


def meets_rule(stop: Mapping[str, Any], ess: float, rhat: float, chains: int) -> bool:
    """Whether this smallest ESS and largest R-hat meet the rule in the table [stop]."""
    # One chain cannot agree with another, so R-hat counts for it only if the rule names it.
    agrees = rhat <= (stop["rhat"] or RHAT_LIMIT) or (chains == 1 and stop["rhat"] is None)
    return bool(agrees and ess >= (stop["ess"] or 0.0))


def _convergence_faults(summary: dict[str, Any]) -> list[str]:
    rhat, sizes = summary["rhat_max"], (summary["ess_min"], summary["ess_tail_min"])
    if summary["draws"] < 4 or None in sizes:
        return ["The run has not converged: it has too few distinct draws to judge. Run longer."]
    faults = []
    if summary["chains"] == 1:
        faults.append("One chain cannot show that the run has converged. Run at least four.")
    if rhat is None or rhat > RHAT_LIMIT:
        faults.append(
            f"The run has not converged: R-hat is {'infinite' if rhat is None else f'{rhat:.3f}'}"
            f", above {RHAT_LIMIT}. The chains disagree, so trust neither the mean nor the ESS. "
            "Run longer; if R-hat stays high, the chains may be in different modes."
        )
        if summary["sampler_details"].get("local_share", 0) > LOCAL_SHARE_LIMIT:
            faults.append(
                f"The proposal fits this posterior poorly after {summary['warmup']:,} steps of "
                "warm-up, and no longer adapts. A new run with ten times the warm-up may gain "
                "more than further steps."
            )
    if min(sizes) < ESS_LIMIT:
        faults.append(
            f"The run has not converged far enough: its smallest bulk or tail ESS is "
            f"{min(sizes):.0f}, under {ESS_LIMIT}. Run longer."
        )
    return faults


def _other_warnings(summary: dict[str, Any], stop: dict[str, Any]) -> list[str]:
    warnings = []
    if not summary["complete"]:
        warnings.append("The run is not complete. Unless it is still going, `resume` continues it.")
    elif (stop["ess"] or stop["rhat"]) and not meets_rule(
        stop, summary["ess_min"] or math.nan, summary["rhat_max"] or math.nan, summary["chains"]
    ):
        warnings.append("The run reached its last step before it met its stopping rule.")
    invalid, evaluations = summary["invalid_evaluations"], summary["evaluations"]
    if invalid > INVALID_LIMIT * evaluations:
        warnings.append(
            f"The model gave NaN or failed to solve for {invalid / evaluations:.1%} of its inputs. "
            "They were rejected, so the posterior leaves that region out. The first such input "
            "is first_invalid/u in the result file."
        )
    return warnings


def _missing(header: Header) -> int:
    return 0 if header.observed is None else int(np.isnan(header.observed).sum())


def _figure(reduce: Callable[[Array], Any], values: Array) -> float | None:
    figure = float(reduce(values))
    return figure if math.isfinite(figure) else None


def _numbers(values: Array) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
