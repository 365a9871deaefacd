"""From working objects to their snapshots and back, on any device."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import torch

from sbi_sabc import memory
from sbi_sabc.atomic import write_whole
from sbi_sabc.notices import warn
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.problem import Setup
from sbi_sabc.problem.settings import checked_device
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.simulation.simulator import Simulator
from sbi_sabc.statistics.fitted import Statistics
from sbi_sabc.statistics.learners import Learner, VariationalInfomax, untrained
from sbi_sabc.statistics.networks import SummaryNetwork
from sbi_sabc.storage import files, pickles, version_2
from sbi_sabc.storage.pickles import Lost
from sbi_sabc.storage.snapshots import SavedPrior, SavedSetup, SavedSimulator

T = TypeVar("T")
_SAVED = ("sbi_sabc.inference.SABC", "sbi_sabc.posterior.SABCPosterior")


class LostPrior(Prior):
    """A prior that could not be restored. Finished runs and stored rows need only its space."""

    is_lost = True

    def __init__(self, saved: SavedPrior) -> None:
        self.source, self.space, self.draws, self.box = saved.source, saved.space, saved.draws, None

    def _refuse(self, *args: Any) -> NoReturn:
        raise ValueError(
            f"The prior of this saved object could not be restored ({self.source.reason}). Load "
            "it again, and pass prior= to load."
        )

    sample = log_prob = theta_log_prob = _refuse  # type: ignore[assignment]


def saved_prior(prior: Prior | None) -> SavedPrior | None:
    return SavedPrior(prior.source, prior.space, prior.draws) if prior else None


def saved_setup(setup: Setup) -> SavedSetup:
    simulator, network = setup.simulator, setup.network
    return SavedSetup(
        saved_prior(setup.prior),
        SavedSimulator(simulator.function, **simulator.options) if simulator else None,
        setup.settings,
        setup.appended,
        Statistics.of(network) if network else None,
    )


def attributes_of(owner: Any, own: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return the attributes that the user or a subclass has set, which are those not in `own`."""
    return {name: value for name, value in vars(owner).items() if name not in own}


@dataclass
class Restorer:
    """Turns snapshots back into working objects, for one call of `load`.

    Attributes:
        map_location: The device that the user asked for, if any.
        given: The objects that the user passed in the place of saved ones, by their keywords.
        name: What to call the file in messages.
        is_used: Whether the file has turned out to hold an object of ours.
    """

    map_location: str | None = None
    given: dict[str, Any] = field(default_factory=dict)
    name: str = "The pickle"
    is_used: bool = False
    _priors: dict[int, Prior] = field(default_factory=dict)
    _warnings: set[str] = field(default_factory=set)

    def read(self, state: dict[str, Any], kind: str, to_snapshot: Callable) -> Any:
        """Return the snapshot in the `state` that `__setstate__` got, of any format version."""
        self.is_used = True
        to_cpu = self.map_location is not None or not torch.cuda.is_available()
        token = _ACTIVE.set(None)  # a prior may be a pickled posterior, with objects of its own
        try:
            if "file" not in state:
                return to_snapshot(version_2.Upgrade(to_cpu), state)
            return files.unpack(
                state["file"], kind, self.name, lambda content: pickles.loads(content, to_cpu)
            )
        finally:
            _ACTIVE.reset(token)

    def device(self, stored: str) -> str:
        """Return the device to go on with: the one asked for, the stored one, or the CPU."""
        if self.map_location is not None:
            return self.map_location
        try:
            return checked_device(stored)
        except ValueError:
            self._warn_once(
                f"{self.name} was made on {stored!r}, which is not here. It goes on the CPU."
            )
            return "cpu"

    def _warn_once(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            warn(message)

    def _object(self, name: str, stored: Any) -> Any:
        """Return the user's replacement or else the stored object, and warn if that is lost."""
        if self.given.get(name) is not None:
            return self.given[name]
        if isinstance(lost := getattr(stored, "network", stored), Lost):
            if lost.content or name != "simulator":  # else the user was told when it was saved
                self._warn_once(
                    f"The {name} could not be restored ({lost.reason}). The simulations and the "
                    f"finished runs are whole; for more, pass {name}= to load."
                )
            return lost
        return stored

    def prior(self, saved: SavedPrior | None) -> Prior | None:
        if saved is None:
            return None
        source = self._object("prior", saved.source)
        if id(source) not in self._priors:
            is_lost = isinstance(source, Lost)
            self._priors[id(source)] = LostPrior(saved) if is_lost else Prior(source, saved.space)
        prior = self._priors[id(source)]
        if source is not saved.source and not prior.could_have_drawn(
            saved.space.to_theta(saved.draws)
        ):
            raise files.FileError(
                f"{self.name} was made with another prior. Pass that one to load."
            )
        return prior

    def setup(self, saved: SavedSetup) -> Setup:
        """Return the working setup. Its prior is None for a trainer that has none yet."""
        settings = replace(
            saved.settings,
            statistics=self._object("statistics", saved.settings.statistics),
            distance=self._object("distance", saved.settings.distance),
            device=self.device(saved.settings.device),
        )
        options = dict(vars(saved.simulator)) if saved.simulator else {}
        function = self._object("simulator", options.pop("function", None))
        simulator = None
        if saved.simulator and not isinstance(function, Lost):
            simulator = Simulator(function, settings.device, **options)
        setup = Setup(self.prior(saved.prior), simulator, settings, saved.appended)  # type: ignore[arg-type]
        if saved.network is None or isinstance(settings.statistics, Lost):
            return setup
        return replace(setup, network=_network(saved.network, setup))


def _network(statistics: Statistics, setup: Setup) -> SummaryNetwork:
    assert setup.appended is not None
    choice, x = setup.settings.statistics, setup.appended.x[:2].nan_to_num(0, 0, 0)
    learner = choice if isinstance(choice, Learner) else VariationalInfomax()
    with seeded(0):
        network = untrained(
            learner,
            x if x.ndim > 1 else x[:, None],
            setup.appended.theta.shape[1],
            False,
            statistics.structure,
        )
    network.load_state_dict(statistics.weights)
    return network.to(setup.settings.device).eval()


# Pickle has no way to pass arguments to `__setstate__`, so `load` leaves them here.
_ACTIVE: ContextVar[Restorer | None] = ContextVar("restorer", default=None)


def restorer() -> Restorer:
    """Return the restorer of the `load` in progress, or a default one for plain unpickling."""
    return _ACTIVE.get() or Restorer()


@contextmanager
def _loading(active: Restorer) -> Iterator[None]:
    token = _ACTIVE.set(active)
    try:
        yield
    finally:
        _ACTIVE.reset(token)


def load(
    kind: type[T],
    filename: str | os.PathLike,
    read: Callable[[Path], Any],
    map_location: Any,
    given: dict[str, Any],
) -> T:
    """Return the trainer or posterior that `read` unpickles, or say why the file holds none."""
    path = Path(filename).expanduser()
    device = None if map_location is None else checked_device(map_location)
    damaged = f"{path} is damaged, or {kind.__name__}.save did not write it."
    if files.is_run(path):
        raise ValueError(f"{path} holds a result or a checkpoint. Open it with Result.load.")
    with open(path, "rb") as file:
        if not file.read(2).startswith((b"\x80", b"PK")):  # a pickle, or torch's archive of one
            raise ValueError(damaged)
    memory.require(4 * path.stat().st_size, f"Reading {path}", "Open it on a larger machine.")
    active = Restorer(device, given, str(path))
    try:
        with _loading(active):
            found = read(path)
    except (files.FileError, Warning):
        raise
    except Exception as error:  # a damaged pickle can raise anything
        raise ValueError(f"{damaged} ({error})") from error
    if not isinstance(found, kind) or not active.is_used:
        raise ValueError(f"{damaged} It holds a {type(found).__name__}.")
    return found


def save(filename: str | os.PathLike, data: bytes) -> None:
    """Write a trainer or a posterior. It replaces only an empty file or another of these two."""
    path = Path(filename).expanduser()
    if path.is_file() and path.stat().st_size:
        if files.is_run(path):
            raise ValueError(
                f"{path} holds a result or a checkpoint, which stays. Choose another path."
            )
        with open(path, "rb") as file:
            found = pickles.outermost_class(file)
        # The new data may be those of a user's subclass.
        if found is None or found not in (*_SAVED, pickles.outermost_class(io.BytesIO(data))):
            raise ValueError(
                f"{path} is not a saved trainer or posterior of sbi_sabc, so it stays. Choose "
                "another path, or delete it first."
            )
    write_whole(path, data)
