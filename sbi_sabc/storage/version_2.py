"""Reading the pickles of format version 2, which held the working objects of that release.

Its runs need no reader: their records are a part of today's. The attributes of its classes were
mostly the fields of those records, so the rest become records in the same way.
"""

from dataclasses import replace
from typing import Any

import torch

from sbi_sabc.emulation.emulator import FittedEmulator
from sbi_sabc.emulation.validation import Score, ValidationSet
from sbi_sabc.statistics.fitted import Statistics
from sbi_sabc.storage import pickles, snapshots
from sbi_sabc.storage.schema import RECORDS, build

_RENAMED = {"Ledger": "ledger", "Factor": "factor", "Lesson": "training set"}
_RENAMED |= {"StepView": "two-lag view", "_Fitted": "empirical prior"}
_RECORD_OF = {kind.__name__: name for name, (kind, _) in RECORDS.items()} | _RENAMED
_FIELD_OF = {"_approximation": "approximation"}


class Upgrade:
    """Each method takes the pickled state of an old object, and gives its snapshot."""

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
        own = {name: pickles.unless_missing(vars(settings)[name]) for name in _USERS}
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


_USERS = ("statistics", "distance")


def _prior(prior: Any) -> snapshots.SavedPrior | None:
    if prior is None:
        return None
    is_fitted = type(prior.source).__name__ == "_Fitted"
    source = _record(prior.source) if is_fitted else pickles.unless_missing(prior.source)
    return snapshots.SavedPrior(source, _record(prior.space), prior.draws)


def _emulator(trained: Any) -> snapshots.SavedEmulator:
    """That release kept the held-out rows, and worked out the optimism for each observation."""
    entry = trained.entry
    fitted = FittedEmulator(
        _record(entry.emulator),
        _record(entry.lesson),
        float(entry.score.rows.mean()) if len(entry.score.rows) else 0.0,
        entry.score.power,
        0.0,
        entry.lost,
    )
    exam = ValidationSet(_record(entry.exam.folds), entry.exam.trials, entry.exam.contrasts)
    optimism = exam.optimism(fitted.emulator, Score(entry.score.rows, entry.score.power))
    return snapshots.SavedEmulator(
        _record(trained.problem.observation),
        _record(trained.search),
        replace(fitted, optimism=optimism),
        trained.seed,
        _record(vars(trained).get("guide")),
    )


def _record(old: Any) -> Any:
    """Today's records for old objects, wherever they are within `old`."""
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
