"""Rounds of diagnostics on the root, and the stopping rule."""

from dataclasses import dataclass

import numpy as np

from hpc_hybrid.diagnostics.convergence import diagnose
from hpc_hybrid.diagnostics.statistics import Statistics
from hpc_hybrid.run.archive import Archive
from hpc_hybrid.run.monitor import next_round, with_round, worst
from hpc_hybrid.run.observer import Status
from hpc_hybrid.run.settings import StopSettings


@dataclass
class Judge:
    """All ranks call every method, and get the same answers."""

    archive: Archive
    stop: StopSettings
    _verdict: Statistics | None = None

    def hold_round(self, status: Status) -> bool:
        """Gather the monitor's traces and enter their diagnostics. True if the rule is met."""
        archive, recorder = self.archive, self.archive.recorder
        promising = False
        with archive.ledger.timing("diagnostics"):
            if found := archive.placement.gather(
                {"trace": recorder.monitor.filled(recorder.draws)}
            ):
                trace = found["trace"]
                figures = worst(diagnose(np.ascontiguousarray(trace.transpose(2, 0, 1))))
                self._enter(status.step, status.acceptance, status.step_size, figures)
                promising = self._promising(figures, trace.shape[0], trace.shape[1])
        return self.stop.has_rule and archive.placement.world.broadcast(promising) and self._met()

    def met_at_start(self) -> bool:
        """Whether a resumed run stands at a round that meets the rule, which may be a new one."""
        draws, step = self.archive.recorder.draws, self.archive.chains.step
        at_round = next_round(draws - 1) == draws and step == self.archive.plan.step_of(draws)
        ended_here = self.archive.placement.world.broadcast(self.archive.ledger.progress.ending)
        return self.stop.has_rule and at_round and ended_here == "rule" and self._met()

    def conclude(self, ending: str) -> None:
        """Enter the statistics of all draws, and their figures as the last round."""
        progress = self.archive.ledger.progress
        progress.statistics = self._verdict if ending == "rule" else self.archive.statistics()
        if progress.statistics is not None:
            acceptance, step_size = progress.facts["acceptance"], progress.facts["step_size"]
            self._enter(progress.step, acceptance, step_size, worst(progress.statistics))

    def _enter(self, step: int, acceptance: float, step_size: float, figures: dict) -> None:
        progress = self.archive.ledger.progress
        row = {"step": step, "acceptance": acceptance, "step_size": step_size, **figures}
        progress.history = with_round(progress.history, row)

    def _promising(self, figures: dict[str, float], chains: int, kept: int) -> bool:
        """Whether it is worth reading all draws: had the monitor not thinned, it might pass."""
        best_ess = figures["ess_bulk_min"] * self.archive.recorder.draws / kept
        # Thinned traces are short, so their R-hat is high by about this much by chance.
        chance = 4 / kept if kept < self.archive.recorder.draws else 0.0
        return self.stop.met(best_ess, figures["rhat_max"] - chance, chains)

    def _met(self) -> bool:
        self._verdict = self.archive.statistics()
        placement, met = self.archive.placement, False
        if self._verdict is not None:
            figures = worst(self._verdict)
            met = self.stop.met(
                figures["ess_bulk_min"], figures["rhat_max"], placement.total_chains
            )
        return placement.world.broadcast(met)
