"""Writing a file whole or not at all."""

import contextlib
import os
import shutil
from pathlib import Path


def write_whole(path: str | os.PathLike, data: bytes) -> None:
    """Write beside `path` and rename, so that the old file stays whole until the new one is.

    A file that is replaced keeps its permissions, and a link stays a link.
    """
    path = Path(path).expanduser().resolve()
    part = path.with_name(path.name + ".part")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with open(part, "wb") as file:
            if path.exists():
                shutil.copymode(path, part)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(part, path)
    finally:
        with contextlib.suppress(OSError):
            part.unlink()
