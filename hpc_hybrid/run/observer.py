"""What a run tells its caller as it goes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Status:
    """`step` of `last_step`, warm-up included. R-hat and ESS are the latest round's, or NaN."""

    step: int
    warmup: int
    last_step: int
    acceptance: float
    step_size: float
    rhat: float
    ess_bulk: float
    ess_tail: float


class Observer:
    """Hears from the root alone. This one stays silent."""

    def note(self, text: str) -> None:
        """A line for the log."""

    def update(self, status: Status) -> None:
        """Called after every block."""
