"""Starting or continuing a run: every check that comes before the first step."""

import contextlib
import dataclasses
import os
import shlex
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from threadpoolctl import threadpool_limits

from hpc_hybrid.errors import InputError, RunError
from hpc_hybrid.problems.definition import Definition
from hpc_hybrid.problems.posterior import assemble
from hpc_hybrid.run import continuation
from hpc_hybrid.run.launcher import threads_chosen
from hpc_hybrid.run.limits import check_limits, ranks_on_this_host
from hpc_hybrid.run.observer import Observer
from hpc_hybrid.run.placement import Placement
from hpc_hybrid.run.recorder import output_points
from hpc_hybrid.run.session import Session
from hpc_hybrid.run.settings import Plan, Settings, make_plan, resolved_config
from hpc_hybrid.run.stopping import REASONS, Stopper, slurm_allowance
from hpc_hybrid.run.world import World
from hpc_hybrid.run.writers import choose_writer
from hpc_hybrid.storage.lock import Lock
from hpc_hybrid.storage.snapshot import Snapshot, checkpoint_path, live_folder, read_snapshot
from hpc_hybrid.storage.store import remove_superseded

Existing = Literal["refuse", "overwrite", "continue"]


@dataclass(frozen=True)
class Outcome:
    """`ending` is "steps" or "rule" for a complete run, or why it stopped early."""

    ending: str

    @property
    def complete(self) -> bool:
        """False if the run stopped early and can be resumed."""
        return self.ending not in REASONS


def run(
    definition: Definition,
    path: Path,
    world: World,
    existing: Existing = "refuse",
    observer: Observer | None = None,
) -> Outcome:
    """Sample `definition` into `path`. All ranks of `world` call it, with the same arguments."""
    began = time.perf_counter()
    observer = observer if observer is not None and world.root else Observer()
    with contextlib.ExitStack() as cleanup:
        settings = world.together(lambda: _read_settings(definition, world))
        stopper = Stopper(world.on_root(lambda: _allowance(settings, observer)))
        lock, saved = world.on_root(lambda: _claim(path, existing, cleanup)) or (None, None)
        placement = Placement(world, settings.run.chains, settings.run.ranks_per_chain)
        cleanup.callback(placement.team.free)
        # BLAS results depend on the thread count, and the set-up must be the same every time.
        with _one_thread():
            posterior = world.together(lambda: assemble(definition, placement.team.comm))
        cleanup.callback(posterior.close)

        summary = world.broadcast(saved and dataclasses.replace(saved.progress, per_chain={}))
        if summary:
            inherited = continuation.inherit_lengths(definition.config, summary)
            settings = world.together(lambda: Settings.read(inherited))
        modes = posterior.prior.modes
        points = len(output_points(posterior.prior.grid, settings.output.points)[0])
        plan = world.together(lambda: make_plan(settings, modes, points))
        config = resolved_config(definition.config, settings, plan)
        if summary:
            world.on_root(lambda: _refuse_changes(path, saved, config, posterior.fingerprints))
            if continuation.is_finished(summary, settings, plan):
                met = ": it meets its stopping rule" if summary.ending == "rule" else ""
                observer.note(f"{path} is already complete{met}.")
                world.on_root(lambda: remove_superseded(path))  # left by a kill at the very end
                return Outcome(summary.ending)

        writer, how = world.together(lambda: choose_writer(settings.output.writer, world))
        sizes = modes, points, summary.draws if summary else 0
        place = placement, ranks_on_this_host(placement), live_folder(path).parent
        needs = world.together(lambda: check_limits(settings, plan, *sizes, *place))
        for line in [
            *_describe(definition, settings, plan, placement),
            *posterior.notes,
            how,
            needs,
        ]:
            observer.note(line)
        if not threads_chosen():
            cleanup.enter_context(_one_thread())
        parts = posterior, placement, writer, stopper, observer, lock
        session = Session(path, definition, config, settings, plan, *parts, saved, began)
        saved = None  # so that the old files' disk space is freed once the session has copied them
        with world.guard(live_folder(path) / "failure"), _advising(path):
            ending = session.run()
    world.allgather(None)  # the file is in place and unlocked before any rank returns
    return Outcome(ending)


def resume(
    path: Path, changes: Mapping[str, Any], world: World, observer: Observer | None = None
) -> Outcome:
    """Continue the run in `path`, with `changes` to the keys that may change."""

    def read() -> tuple[Any, ...]:
        snapshot = read_snapshot(path)
        return snapshot.header.definition, snapshot.progress

    record, progress = world.broadcast(world.on_root(read))
    definition = world.together(lambda: continuation.with_changes(record, progress, changes))
    return run(definition, path, world, "continue", observer)


def _read_settings(definition: Definition, world: World) -> Settings:
    settings = Settings.read(definition.config)
    size = settings.run.ranks_per_chain
    if size > 1 and definition.config["model"].get("solver") != "petsc":
        raise InputError(
            f"--ranks-per-chain {size} shares out a PETSc solve, and this model has none. "
            "Add --set model.solver=petsc, or leave the option out."
        )
    if world.size % size:
        raise InputError(
            f"--ranks-per-chain is {size}, which does not divide the {world.size} rank(s) that "
            f"were started. Start a multiple of {size}, or give another --ranks-per-chain."
        )
    return settings


def _allowance(settings: Settings, observer: Observer) -> float | None:
    if settings.stop.wall_time is not None:
        return settings.stop.wall_time
    seconds = slurm_allowance()
    if seconds is not None:
        observer.note(f"Will stop in {seconds:,.0f} s at the latest, before the SLURM job ends.")
    return seconds


def _claim(
    path: Path, existing: Existing, cleanup: contextlib.ExitStack
) -> tuple[Lock, Snapshot | None]:
    """Take the output's lock, and read the run that is there if it is to be continued."""
    if path.exists() and not path.is_file():
        kind = "a folder" if path.is_dir() else "not a regular file"
        raise InputError(f"The output {path} is {kind}. Name a file, such as run.h5.")
    try:
        lock = Lock(path)
    except OSError as error:
        raise InputError(
            f"Cannot write in {live_folder(path).parent}: {error.strerror}. "
            "Choose an output file in a folder that exists and that you may write to."
        ) from None
    cleanup.callback(lock.release)
    (live_folder(path) / "failure").unlink(missing_ok=True)
    if not path.exists() or existing == "overwrite":
        return lock, None
    if existing == "refuse":
        raise InputError(
            f"{path} already exists. Give --continue to go on with its run, or --overwrite to "
            "replace it (in Python: resume=True or overwrite=True)."
        )
    return lock, read_snapshot(path, state=True)


def _refuse_changes(path: Path, saved: Any, config: dict[str, Any], files: dict[str, str]) -> None:
    continuation.refuse_changed_settings(path, saved.progress, config)
    continuation.refuse_changed_files(path, saved.header.fingerprints, files)


def _describe(
    definition: Definition, settings: Settings, plan: Plan, placement: Placement
) -> Iterator[str]:
    ranks, chains = placement.world.size, settings.run.chains
    yield (
        f"{definition.name}: {settings.sampler.name}, {chains:,} chain(s) on {ranks} rank(s); "
        f"{plan.warmup:,} warm-up steps, then {plan.steps:,} thinned by {plan.thin:,}."
    )
    if chains < placement.teams:
        yield f"Some ranks have no chain and stay idle. Give --chains {placement.teams} or more."


def _one_thread() -> Any:
    import scipy.linalg  # noqa: F401  # threadpoolctl reaches only the libraries that are loaded

    return threadpool_limits(1)


@contextlib.contextmanager
def _advising(path: Path) -> Iterator[None]:
    """Add to a failure's message what has become of the run."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        failure = RunError(f"Cannot write {path}: {cause}.")
        _advise(failure, path)
        raise failure from error
    except Exception as error:
        if not isinstance(error, InputError):
            _advise(error, path)
        raise


def _advise(error: Exception, path: Path) -> None:
    if checkpoint_path(path).exists():
        command = f"hpc-hybrid resume {shlex.quote(str(path))}"
        error.add_note(f"The last checkpoint is intact, and `{command}` goes on from it.")
