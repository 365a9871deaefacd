"""The reader for the pickles of format version 2.

That release pickled the working objects of its trainers, posteriors, estimators and results.
`old_names` lets them be unpickled as bare attributes, and this module converts those into today's
records. Most attributes already have the names of the records' fields.

The run files of version 2 need no reader, because their records are a subset of version 3's.
"""

from typing import Any

import torch

from sbi_sabc.emulation.emulator import FittedEmulator
from sbi_sabc.statistics.fitted import Statistics
from sbi_sabc.storage import old_names, pickles, snapshots
from sbi_sabc.storage.schema import RECORDS, build

old_names.supply_removed_classes()

# The record that each old class becomes. Most classes have kept their names.
_RENAMED = {"Ledger": "ledger", "Factor": "factor", "Lesson": "training set"}
_RENAMED |= {"StepView": "two-lag view", "_Fitted": "empirical prior", "Search": "search"}
_RECORD_OF = {kind.__name__: name for name, (kind, _) in RECORDS.items()} | _RENAMED
_FIELD_OF = {"_approximation": "approximation"}
# The settings that may hold objects of the user's, which are kept as they are.
_USER_SETTINGS = ("statistics", "distance")


class Upgrade:
    """Converts old objects. Each public method takes a pickled state and returns its snapshot.

    Args:
        to_cpu: Whether to put tensors that were saved on a GPU on the CPU.
    """

    def __init__(self, to_cpu: bool) -> None:
        self._to_cpu = to_cpu

    def trainer(self, state: dict[str, Any]) -> snapshots.SavedTrainer:
        old = pickles.loads_with_gaps(state["content"], self._to_cpu)
        parts = (old[f"_{name}"] for name in "prior simulator settings appended network".split())
        source, net = old["_source"], old["_neural_net"]
        cache = source and self._cache(source)
        estimator: Any = net is not None
        if estimator and net._emulations is not source:
            estimator = self._cache(net._emulations)
        return snapshots.SavedTrainer(
            self._setup(*parts),
            cache,
            estimator,
            old["_names"] and list(old["_names"]),
            old["_shows_progress"],
            old["_is_trained"],
            old["_drops_invalid"],
            old["summary"],
            {name: value for name, value in old.items() if name[0] != "_" and name != "summary"},
        )

    def posterior(self, state: dict[str, Any]) -> snapshots.SavedPosterior:
        added = {name: value for name, value in state.items() if name[0] != "_"}
        return snapshots.SavedPosterior(
            self._cache(state["_runs"]),
            state["_shows_progress"],
            state["_exact_x"],
            str(state["_device"]),
            added,
        )

    def estimator(self, state: dict[str, Any]) -> snapshots.SavedEstimator:
        cache: Any = self._cache(state["_emulations"])
        return snapshots.SavedEstimator(
            cache, dict(state["_modules"]["embedding_net"].state_dict())
        )

    def result(self, state: dict[str, Any]) -> snapshots.SavedResult:
        return snapshots.SavedResult(_record(state["_state"]), _prior(state["_prior"]))

    def _cache(self, cache: Any) -> snapshots.SavedCache:
        """Convert a cache of runs with a simulator, or one of emulators without."""
        if type(cache).__name__ == "Runs":
            setup = pickles.loads_with_gaps(cache.setup, self._to_cpu)
            runs = [
                snapshots.SavedRun(
                    [key for key, other in cache._runs.items() if other is run],
                    run.x,
                    run._seed,
                    _record(run.state),
                )
                for run in dict.fromkeys(cache._runs.values())
            ]
            return snapshots.SavedRuns(self._setup(**vars(setup)), cache._calls, runs)
        old = pickles.loads_with_gaps(cache.content, self._to_cpu)
        return snapshots.SavedEmulators(
            self._setup(**vars(old["setup"])),
            old["_calls"],
            old["_seed"],
            old["_shows_progress"],
            {key: _emulator(trained) for key, trained in old["_trained"].items()},
            _record(old["_finished"]),
            old["_log_normalisers"],
        )

    def _setup(
        self, prior: Any, simulator: Any, settings: Any, appended: Any, network: Any
    ) -> snapshots.SavedSetup:
        """Convert what the user asked for. Objects whose code has moved become `Lost`."""
        own = {name: pickles.unless_missing(vars(settings)[name]) for name in _USER_SETTINGS}
        rest = {name: _record(value) for name, value in vars(settings).items() if name not in own}
        return snapshots.SavedSetup(
            _prior(prior),
            simulator
            and snapshots.SavedSimulator(
                pickles.unless_missing(simulator.function),
                simulator._num_workers,
                simulator.batch_size,
                simulator._timeout,
                simulator.reject_errors,
            ),
            build("settings", own | rest),
            _record(appended),
            network and Statistics.of(network),
        )


def _prior(prior: Any) -> snapshots.SavedPrior | None:
    """Convert a prior: the user's own, or the density that was fitted to the appended θ."""
    if prior is None:
        return None
    is_fitted = type(prior.source).__name__ == "_Fitted"
    source = _record(prior.source) if is_fitted else pickles.unless_missing(prior.source)
    return snapshots.SavedPrior(source, _record(prior.space), prior.draws)


def _emulator(trained: Any) -> snapshots.SavedEmulator:
    """Convert an emulator of appended simulations."""
    entry = trained.entry
    fitted = FittedEmulator(
        _record(entry.emulator),
        _record(entry.lesson),
        float(entry.score.rows.mean()) if len(entry.score.rows) else 0.0,
        entry.score.power,
        entry.lost,
    )
    return snapshots.SavedEmulator(
        _record(trained.problem.observation),
        _record(trained.search),
        fitted,
        trained.seed,
        _record(vars(trained).get("guide")),
    )


def _record(old: Any) -> Any:
    """Return `old` with every object of an old class in it replaced by today's record."""
    if isinstance(old, torch.Tensor):
        return old.cpu()
    if isinstance(old, list | tuple):
        return type(old)(map(_record, old))
    if isinstance(old, dict):
        return {key: _record(value) for key, value in old.items()}
    if not type(old).__module__.startswith("sbi_sabc."):
        return old
    name = _RECORD_OF[type(old).__name__]
    if name == "annealing" and "population" in vars(old):  # two classes had this name
        name = "ensemble"
    fields = {_FIELD_OF.get(key, key): value for key, value in vars(old).items()}
    pairs = [field.partition("=") for field in RECORDS[name][1].split()]
    found = {
        stored: fields.get(stored, fields.get(own))
        for stored, _, own in pairs
        if {stored, own} & set(fields)
    }
    return build(name, _record(found))
