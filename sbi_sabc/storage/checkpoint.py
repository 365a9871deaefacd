"""Saving a run at intervals."""

import time
from pathlib import Path

from sbi_sabc.atomic import write_whole
from sbi_sabc.notices import warn
from sbi_sabc.stages.state import State
from sbi_sabc.storage import files

_MIN_SECONDS = 0.5
_PATIENCE = 20  # times the last save took, so that saving costs at most 5% of a run


class Checkpoint:
    """The file of one observation: `path` itself, or in a folder one named after the `digest`."""

    def __init__(self, path: Path, digest: str) -> None:
        self.path = path / f"{digest}.sabc" if path.is_dir() else path
        self._saved: State | None = None
        self._due, self._warned = 0.0, False

    def load(self) -> State | None:
        self._saved = files.load(self.path) if self.path.exists() else None
        return self._saved

    def offer(self, state: State, force: bool = False) -> None:
        """Save if it is time. Once there is a good file, a failure to write only warns."""
        began = time.perf_counter()
        if state is self._saved or not (force or began >= self._due):
            return
        try:
            write_whole(self.path, files.pack(state, "run"))
            self._saved = state
        except OSError as error:
            message = f"The checkpoint {self.path} cannot be written ({error})."
            if self._saved is None:
                raise OSError(f"{message} Free some space, or choose another path.") from error
            if not self._warned:
                warn(f"{message} The last good one stays; the run goes on.")
            self._warned = True
        now = time.perf_counter()
        self._due = now + max(_MIN_SECONDS, _PATIENCE * (now - began))
