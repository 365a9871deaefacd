"""Writing a file whole or not at all, and by one writer at a time."""

import contextlib
import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

import filelock

_TOKEN_BYTES = 8


class FileInUse(RuntimeError):
    """Another process or thread is writing the file."""


def write_whole(path: str | os.PathLike, data: bytes) -> None:
    """Write beside `path` and rename, so that the old file stays whole until the new one is.

    A file that is replaced keeps its permissions, and a link stays a link.
    """
    path = Path(path).expanduser().resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a plain file. Choose another path.")
    part = path.with_name(f".{path.name}.{secrets.token_hex(_TOKEN_BYTES)}.part")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with open(part, "xb") as file:
            if path.exists():
                shutil.copymode(path, part)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(part, path)
    finally:
        with contextlib.suppress(OSError):
            part.unlink()


@contextlib.contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Keep other writers away from `path`, or raise `FileInUse` if one is there already.

    The operating system holds the lock, so it ends with its process. The next writer removes
    the lock's file and any temporary file that a killed process left behind.
    """
    path = path.resolve()
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise FileInUse(
            f"Another run is writing {path}. Wait until it has ended, or choose another path."
        ) from None
    except (OSError, NotImplementedError):
        # The folder is read-only, or its file system has no locks. The file can still be read,
        # and a write either is whole or reports its own error.
        pass
    if not lock.is_locked:
        yield
        return
    try:
        pattern = f".{glob.escape(path.name)}.{'[0-9a-f]' * 2 * _TOKEN_BYTES}.part"
        for part in path.parent.glob(pattern):
            part.unlink(missing_ok=True)
        yield
    finally:
        with contextlib.suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()
