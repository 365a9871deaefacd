"""Saving a run at intervals."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sbi_sabc.atomic import FileInUse, sole_writer, write_whole
from sbi_sabc.notices import warn
from sbi_sabc.simulation.journal import Journal
from sbi_sabc.stages.state import State
from sbi_sabc.storage import files

_MIN_SECONDS = 0.5
_PATIENCE = 20  # times the last save took, so that saving costs at most 5% of a run


class Checkpoint:
    """The file in which one run is saved, with the `journal` of its step in progress."""

    def __init__(self, path: Path, journal: Journal) -> None:
        self.path, self._journal, self._saved_calls = path, journal, journal.count
        self._saved: State | None = None
        self._due, self._warned = 0.0, False
        self._conflict: FileInUse | None = None

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Become the file's one writer. If another run is that already, only read it."""
        with ExitStack() as stack:
            try:
                stack.enter_context(sole_writer(self.path))
            except FileInUse as conflict:
                self._conflict = conflict
            yield

    def require_writable(self) -> None:
        """Raise `FileInUse` if another run is writing the file."""
        if self._conflict:
            raise self._conflict

    def load(self) -> State | None:
        """Return the stored run, or None if there is no file yet."""
        self._saved = files.load(self.path) if self.path.exists() else None
        return self._saved

    def offer(self, state: State, force: bool = False) -> None:
        """Save if it is time. Once there is a good file, a failure to write only warns."""
        began = time.perf_counter()
        is_saved = state is self._saved and self._journal.count == self._saved_calls
        if is_saved or self._conflict or not (force or began >= self._due):
            return
        try:
            write_whole(self.path, files.pack(state, "run", self._journal.rows()))
            self._saved, self._saved_calls = state, self._journal.count
        except OSError as error:
            message = f"The checkpoint {self.path} cannot be written ({error})."
            if self._saved is None:
                raise OSError(f"{message} Free some space, or choose another path.") from error
            if not self._warned:
                warn(f"{message} The last good one stays; the run goes on.")
            self._warned = True
        now = time.perf_counter()
        self._due = now + max(_MIN_SECONDS, _PATIENCE * (now - began))
