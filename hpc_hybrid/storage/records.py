"""What a result file holds besides the draws."""

from dataclasses import dataclass, field
from typing import Any

from hpc_hybrid.arrays import Array
from hpc_hybrid.diagnostics.statistics import Statistics

FORMAT_VERSION = 1

# The datasets that grow by one entry for each chain and draw.
FIELD = "posterior/u"
SAMPLE_STATS = ("lp", "misfit", "acceptance_rate", "step_size")
SERIES = (FIELD, *(f"sample_stats/{name}" for name in SAMPLE_STATS))


@dataclass(frozen=True)
class Header:
    """What never changes during a run.

    `definition` rebuilds the problem, and `fingerprints` tell whether its files have changed.
    `axes` are the coordinates of the output points. `truth` and `prior_draws` are at those points.
    """

    run_id: str
    problem: str
    definition: dict[str, Any]
    fingerprints: dict[str, str]
    modes: int
    axes: list[Array]
    prior_draws: Array
    truth: Array | None = None
    observed: Array | None = None
    noise_sd: Array | None = None
    coordinates: Array | None = None

    @property
    def points(self) -> int:
        """The number of output points."""
        return self.prior_draws.shape[1]


@dataclass
class Progress:
    """How far a run has come, and all that it needs to go on.

    - `sequence` counts saves, so that the later of a checkpoint and a result file is known.
    - `step` includes warm-up. `ending` is why the run last ended; it is empty while it goes on.
    - `facts` are totals for the summary, and `seconds` the time spent on each kind of work.
    - `per_chain` and `shared` are the state of the chains: empty before they have started.
    - `history` has one entry for each round of diagnostics.
    - `statistics` are those of all `draws` draws, if they have been computed.
    """

    config: dict[str, Any]
    sequence: int = 0
    step: int = 0
    draws: int = 0
    complete: bool = False
    ending: str = ""
    facts: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    per_chain: dict[str, Array] = field(default_factory=dict)
    shared: dict[str, Array] = field(default_factory=dict)
    history: dict[str, Array] = field(default_factory=dict)
    predictions: Array | None = None
    first_invalid: Array | None = None
    statistics: Statistics | None = None
