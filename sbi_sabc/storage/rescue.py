"""Keeping the simulations of a costly run that was given no checkpoint."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import platformdirs
import torch

from sbi_sabc.notices import warn
from sbi_sabc.problem.appended import Appended
from sbi_sabc.simulation.journal import Journal
from sbi_sabc.simulation.simulator import Simulator
from sbi_sabc.simulation.table import PRIOR
from sbi_sabc.stages.identity import raw_output
from sbi_sabc.stages.state import Finished, State, Surveying
from sbi_sabc.storage import files
from sbi_sabc.storage.checkpoint import Checkpoint

_WORTH_KEEPING_SECONDS = 60.0  # of simulating


def rescue_folder() -> Path:
    """Return the folder of rescue files, which is in the user's cache folder."""
    return platformdirs.user_cache_path("sbi_sabc") / "rescue"


class Rescue:
    """A private checkpoint that starts once a run's simulations have cost a minute.

    It is removed when the run ends well. Nothing resumes from it unless the user passes its path.
    """

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._checkpoint: Checkpoint | None = None
        self._seconds = 0.0  # of simulating, before the present attempt or extension
        self._has_failed = False

    @contextmanager
    def watching(self, simulator: Simulator) -> Iterator[None]:
        """Cover one attempt at the run. An exception that ends it gets a note on the file."""
        self._simulator, self._start = simulator, simulator.seconds
        with ExitStack() as self._locks:
            if self._checkpoint:
                self._locks.enter_context(self._checkpoint.opened())
            try:
                yield
            except BaseException as error:
                if self._checkpoint:
                    error.add_note(_directions(self._checkpoint.path))
                raise
            finally:
                self._seconds += simulator.seconds - self._start
            self._remove()

    def offer(self, state: State, force: bool = False) -> None:
        """Save as a checkpoint would, if the simulations are worth it. A failure only warns."""
        seconds = self._seconds + self._simulator.seconds - self._start
        if seconds < _WORTH_KEEPING_SECONDS or isinstance(state, Finished) or self._has_failed:
            return
        try:
            if self._checkpoint:
                self._checkpoint.offer(state, force)
            else:
                self._begin(state)
        except OSError as error:
            self._remove()
            self._has_failed = True
            cause = error.__cause__ or error
            warn(
                f"The simulations cannot be kept in {rescue_folder()} ({cause}), so an "
                "interruption would lose them. To keep them elsewhere, pass checkpoint=."
            )

    def _begin(self, state: State) -> None:
        folder = rescue_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, name = tempfile.mkstemp(".sabc", "run-", folder)  # only its owner can read it
        os.close(descriptor)
        self._checkpoint = Checkpoint(Path(name), self._journal)
        self._locks.enter_context(self._checkpoint.opened())
        self._checkpoint.offer(state)
        print(_directions(self._checkpoint.path), file=sys.stderr)

    def _remove(self) -> None:
        if self._checkpoint:
            with suppress(OSError):
                self._checkpoint.path.unlink()
        self._checkpoint = None


def _directions(path: Path) -> str:
    return (
        f"SABC keeps this run's simulations in {path} until it ends. If it is interrupted, go on "
        f"by giving SABC checkpoint={str(path)!r}, or get the rows with SABC.load."
    )


def simulations_of(state: State, path: Path) -> Appended:
    """Return the rows of the unfinished run in the file `path`, as if they had been appended."""
    info, table = state.info, state.table.fair(len(state.table))
    shape, trials = info.probe.x.shape[1:], info.observation.set_size
    rounds = torch.where(table.origin == PRIOR, 0, 1 + table.origin.long().clamp_min(0))
    parts = []
    if (x := raw_output(info, table)) is not None:
        theta = info.space.to_theta(table.free).repeat_interleave(trials, 0)
        parts.append((theta, x.reshape(-1, *shape), rounds.repeat_interleave(trials)))
    if (pending := files.load_pending(path)) is not None and (parts or not len(table)):
        is_new = pending.numbers >= info.spent
        x = pending.data(shape)[is_new]
        latest = 0 if isinstance(state, Surveying) else max([1, *rounds.unique().tolist()])
        parts.append((pending.theta[is_new], x, rounds.new_full((len(x),), latest)))
    if not parts:
        raise ValueError(
            f"The run in {path} holds no raw simulations. To go on from it, rerun its script with "
            f"checkpoint={str(path)!r}."
        )
    theta, x, rounds = (torch.cat(column) for column in zip(*parts, strict=True))
    layout = info.probe.convention.layout
    return Appended(theta, x, rounds, layout, conditions=info.observation.conditions)
