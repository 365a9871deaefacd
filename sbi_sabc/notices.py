"""Warnings that point at the user's own line."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class SABCWarning(UserWarning):
    """The category of every warning of this package, by which they can be filtered."""


def warn(message: str) -> None:
    """Issue an `SABCWarning` that points at the first caller outside this package and sbi."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back:
        module = frame.f_globals.get("__name__", "")
        if not (
            frame.f_code.co_filename.startswith(_PACKAGE)
            or module.startswith(("sbi.", "contextlib", "functools"))
        ):
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SABCWarning, stacklevel=level)


@contextmanager
def ignoring_warnings() -> Iterator[None]:
    """Silence this package's warnings, for callers that report `result.warnings` themselves."""
    with warnings.catch_warnings(action="ignore", category=SABCWarning):
        yield
