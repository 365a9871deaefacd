"""The user's own objects: the only things in a file that are pickled, each apart from the rest."""

import io
import pickle
import pickletools
import zipfile
from dataclasses import dataclass
from importlib import import_module
from typing import Any, BinaryIO, NoReturn

import cloudpickle
import torch

from sbi_sabc.simulation import pickling
from sbi_sabc.storage.old_names import old_class

_OPENING_BYTES = 1_024  # of a pickle, within which it names the class of its object


@dataclass(frozen=True)
class Lost:
    """Stands for an object that could not be pickled or restored.

    It keeps the pickle as `content`, so that saving again loses nothing.
    """

    content: bytes
    reason: str

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError(
            f"A function of this saved object could not be restored ({self.reason}). Load it "
            "again, and pass statistics= or distance= to load."
        )


class Missing:
    """Stands for a class, function or module that a pickle names and that is not here."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


class _Unpickler(pickle.Unpickler):
    def __init__(self, content: bytes, to_cpu: bool, is_tolerant: bool) -> None:
        super().__init__(io.BytesIO(content))
        self._to_cpu, self._is_tolerant = to_cpu, is_tolerant

    def persistent_load(self, items: Any) -> dict[str, Any]:
        return pickling.environment_with(items)

    def find_class(self, module: str, name: str) -> Any:
        if self._to_cpu and (module, name) == ("torch.storage", "_load_from_bytes"):
            return lambda data: torch.load(io.BytesIO(data), "cpu", weights_only=False)
        if self._is_tolerant and module == "sbi_sabc.estimator":
            return old_class(name)
        if self._is_tolerant and module.startswith("cloudpickle") and name == "subimport":
            return _module_if_any
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError):
            if self._is_tolerant:
                return Missing
            raise


def _module_if_any(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        return Missing


def dumps(value: Any) -> bytes:
    """Return the pickle of a user's object; for a `Lost` one, the pickle that it came from."""
    return value.content if isinstance(value, Lost) else pickling.for_files(value)


def loads(content: bytes, to_cpu: bool) -> Any:
    """Return the pickled object, or a `Lost` one if it cannot be restored."""
    if not content:
        return Lost(content, "it could not be pickled")
    try:
        return _Unpickler(content, to_cpu, is_tolerant=False).load()
    except Exception as error:  # whatever the user's classes raise
        return Lost(content, f"{type(error).__name__}: {error}")


def outermost_class(file: BinaryIO) -> str | None:
    """Return the full name of the class whose instance the file holds, without unpickling it.

    The file is a pickle, or the archive in which sbi saves a posterior. For any other file, and
    for a pickle of a list or a dictionary, return None.
    """
    try:
        opening = file.read(_OPENING_BYTES)
        is_archive = opening.startswith(b"PK")
        if is_archive:
            with zipfile.ZipFile(file) as archive, archive.open(archive.namelist()[0]) as first:
                opening = first.read(_OPENING_BYTES)
        texts: list[str] = []
        for code, argument, _ in pickletools.genops(opening):
            if isinstance(argument, str):
                texts += argument.split()
            elif code.name.startswith("EMPTY_") and (texts or not is_archive):
                break  # the instance is about to be built, or the pickle is that of a container
    except Exception:  # whatever a foreign file makes these readers raise
        return None
    if is_archive:
        is_of_sbi = texts[:1] == ["sbi_version"] and texts[2:3] == ["object"]
        texts = texts[3:] if is_of_sbi else []
    return ".".join(texts) or None


def loads_with_gaps(content: bytes, to_cpu: bool) -> Any:
    """Unpickle with `Missing` in the place of whatever can no longer be imported.

    This is for format version 2, whose pickles hold many objects in one.
    """
    return _Unpickler(content, to_cpu, is_tolerant=True).load()


def unless_missing(value: Any) -> Any:
    """Return the value, or a `Lost` one if any part of it is `Missing`."""

    class Search(cloudpickle.Pickler):
        found = False

        def persistent_id(self, part: Any) -> None:
            self.found |= part is Missing or isinstance(part, Missing)

    search = Search(io.BytesIO())
    search.dump(value)
    return Lost(b"", "its module, class or function has moved") if search.found else value
