"""The tables [run], [stop] and [output], and the lengths that follow from them."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import Field, field_validator

from hpc_hybrid.errors import InputError
from hpc_hybrid.run.stopping import parse_duration
from hpc_hybrid.samplers.settings import SamplerSettings, default_lengths
from hpc_hybrid.settings import Section, parse
from hpc_hybrid.storage.summary import meets_rule

MOST_CHAINS = 65_536
MOST_STEPS = 10**15
# The default thinning keeps the draws within this size, unless that leaves too few to judge.
DEFAULT_BYTES = 160_000_000
FEWEST_DEFAULT_DRAWS = 250
# With a stopping rule and no `steps`, a run may go this many times the default length.
RULE_ALLOWANCE = 100


class RunSettings(Section):
    """The table [run]. None stands for a default that depends on the problem."""

    chains: int = Field(16, ge=1, le=MOST_CHAINS)
    warmup: int | None = Field(None, ge=0, le=MOST_STEPS)
    steps: int | None = Field(None, ge=1, le=MOST_STEPS)
    thin: int | None = Field(None, ge=1, le=MOST_STEPS)
    seed: int = Field(0, ge=0, lt=2**63)
    ranks_per_chain: int = Field(1, ge=1)


class StopSettings(Section):
    """The table [stop]. `wall_time` is in seconds, for each launch. "none" clears a key."""

    ess: float | None = Field(None, gt=0)
    rhat: float | None = Field(None, gt=1)
    wall_time: float | None = Field(None, gt=0)

    @field_validator("ess", "rhat", "wall_time", mode="before")
    @classmethod
    def _read(cls, value: Any, info: Any) -> Any:
        if isinstance(value, str) and value.lower() == "none":
            return None
        if info.field_name == "wall_time" and isinstance(value, str | datetime.time):
            return parse_duration(str(value))
        return value

    @property
    def has_rule(self) -> bool:
        """Whether the run ends once its diagnostics are good enough."""
        return self.ess is not None or self.rhat is not None

    def met(self, ess: float, rhat: float, chains: int) -> bool:
        """Whether this smallest ESS and largest R-hat meet the rule."""
        return meets_rule(vars(self), ess, rhat, chains)


class OutputSettings(Section):
    """The table [output]."""

    points: int | None = Field(None, ge=2)
    writer: Literal["auto", "mpio", "gather"] = "auto"
    checkpoint_seconds: float | None = Field(None, ge=0)


@dataclass(frozen=True)
class Settings:
    """The tables that say how a problem is sampled, checked."""

    sampler: SamplerSettings
    run: RunSettings
    stop: StopSettings
    output: OutputSettings

    @classmethod
    def read(cls, config: Mapping[str, Any]) -> "Settings":
        """Check the tables of `config`."""
        return cls(
            parse(SamplerSettings, config.get("sampler", {}), "sampler"),
            parse(RunSettings, config.get("run", {}), "run"),
            parse(StopSettings, config.get("stop", {}), "stop"),
            parse(OutputSettings, config.get("output", {}), "output"),
        )


@dataclass(frozen=True)
class Plan:
    """The lengths of a run, for each chain. `first_capacity` is the draws to reserve room for."""

    warmup: int
    steps: int
    thin: int
    first_capacity: int

    @property
    def last_step(self) -> int:
        """The steps of the whole run, warm-up included."""
        return self.warmup + self.steps

    @property
    def draws(self) -> int:
        """The draws of the whole run."""
        return self.steps // self.thin

    def step_of(self, draws: int) -> int:
        """The step after which a chain has `draws` draws."""
        return self.warmup + draws * self.thin

    def capacity(self, draws: int) -> int:
        """The room to reserve when `draws` are stored."""
        return min(self.draws, max(self.first_capacity, 2 * draws))


def make_plan(settings: Settings, modes: int, points: int) -> Plan:
    """Fill in the lengths that the user left open."""
    run, usual = settings.run, default_lengths(settings.sampler, modes)
    affordable = DEFAULT_BYTES // (8 * run.chains * (points + 4))
    wanted = min(usual.draws, max(affordable, FEWEST_DEFAULT_DRAWS))
    rule = settings.stop.has_rule
    steps = run.steps or usual.steps * (RULE_ALLOWANCE if rule else 1)
    # Under a rule `steps` is only a cap, and must not make the stored draws sparse.
    thin = run.thin or -(-(min(steps, usual.steps) if rule else steps) // wanted)
    if thin > steps:
        raise InputError(f"thin = {thin} exceeds steps = {steps}, so no draw would be stored.")
    warmup = usual.warmup if run.warmup is None else run.warmup
    return Plan(warmup, steps, thin, wanted if rule else steps // thin)


def resolved_config(config: Mapping[str, Any], settings: Settings, plan: Plan) -> dict[str, Any]:
    """The whole configuration, with every default filled in."""
    tables = {name: table.model_dump(mode="json") for name, table in vars(settings).items()}
    tables["run"].update(warmup=plan.warmup, steps=plan.steps, thin=plan.thin)
    return {**config, **tables}
