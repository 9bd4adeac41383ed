"""The [sampler] table, the list of samplers, and the default lengths of a run."""

from typing import Literal, NamedTuple

from pydantic import Field, ValidationInfo, field_validator

from hpc_hybrid.settings import Section, suggest

# Each name is a module of this package, and maps to its subclass of Sampler.
SAMPLERS = {
    "informed": "Informed",
    "hybrid": "Hybrid",
    "apcn": "AdaptivePcn",
    "pcn": "Pcn",
    "cn": "CrankNicolson",
    "rwm": "RandomWalk",
}


class SamplerSettings(Section):
    """In the paper's symbols `adapted_modes` is J, `variance_share` ρ, `radius` R, `step_size` β.

    A sampler ignores the keys of the others, so that one problem file serves them all.
    """

    name: str = "informed"
    start: Literal["mode", "prior"] = "mode"
    step_size: float | None = Field(None, gt=0)
    adapted_modes: int | None = Field(None, ge=1)
    variance_share: float | None = Field(None, gt=0, lt=1)
    radius: float | None = Field(None, gt=0)

    @field_validator("name")
    @classmethod
    def _known(cls, name: str) -> str:
        if name not in SAMPLERS:
            raise ValueError(f"there is no such sampler. {suggest(name, SAMPLERS)}")
        return name

    @field_validator("step_size")
    @classmethod
    def _at_most_one(cls, size: float | None, info: ValidationInfo) -> float | None:
        if size is not None and size > 1 and info.data.get("name") != "cn":
            raise ValueError("it should be at most 1")
        return size


class Lengths(NamedTuple):
    """Steps of each chain in and after warm-up, and the most draws of it worth storing."""

    warmup: int
    steps: int
    draws: int


def default_lengths(settings: SamplerSettings, modes: int) -> Lengths:
    """Lengths that bring R-hat under 1.01 where the sampler suits the problem."""
    if settings.name == "informed":
        return Lengths(2000, 5000, 6000)
    # A random walk in J directions needs about 3J steps for one effective sample, and R-hat needs
    # some 500 of those from each chain. J is not known yet, but grows with the number of modes.
    steps = min(max(10_000 * -(-modes // 16), 20_000), 200_000)
    return Lengths(steps if settings.start == "prior" else steps // 5, steps, 2000)
