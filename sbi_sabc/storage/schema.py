"""Format version 4: every kind of record, and the names of its fields in the file.

The names here are the format, and never change. When a working class does, its entry changes the
attribute (`stored=attribute`) or the function that builds it, and the files stay as they are.
Versions 2 and 3 are parts of it, with fewer records and fields.

In the JSON a tensor is {"tensor": key}, a dictionary {"dict": {...}}, a tuple {"tuple": [...]}, a
path {"path": text}, a record {"record": name, "fields": {...}}, and an object of the user's
{"pickle": key of its bytes}. A record of weights also has "constants": {...}; see `constants`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.annealing import metropolis, sweep
from sbi_sabc.annealing.energy import Energy
from sbi_sabc.checks.misfit import Predictive
from sbi_sabc.densities.approximation import Approximation, Edge
from sbi_sabc.densities.density import Density
from sbi_sabc.densities.empirical import FittedPrior
from sbi_sabc.densities.mixture import Mixture
from sbi_sabc.densities.warp import Warp
from sbi_sabc.emulation import views
from sbi_sabc.emulation.alignment import AlignedFactor, Alignment
from sbi_sabc.emulation.designs import Design
from sbi_sabc.emulation.emulator import Emulator, FittedEmulator, LikelihoodFactor, TrainingSet
from sbi_sabc.emulation.guide import Guide
from sbi_sabc.emulation.law import Family, Law
from sbi_sabc.emulation.network import Network
from sbi_sabc.emulation.recurrent import Recurrent, Sequence
from sbi_sabc.emulation.regression import Regression
from sbi_sabc.emulation.scales import Columns, Inputs
from sbi_sabc.emulation.seams import Seam
from sbi_sabc.emulation.support import Support
from sbi_sabc.emulation.translation import TranslatedSuccess, Translation
from sbi_sabc.notices import warn
from sbi_sabc.priors.space import Block, Space
from sbi_sabc.problem.appended import Appended
from sbi_sabc.problem.conditions import Conditions, Trials
from sbi_sabc.problem.jobs import Jobs, Outcomes
from sbi_sabc.problem.observation import Observation
from sbi_sabc.problem.settings import Limits, Settings
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.labels import Axis, Entry, Fields, Layout
from sbi_sabc.simulation.probe import Probe
from sbi_sabc.simulation.table import Table
from sbi_sabc.stages import state
from sbi_sabc.statistics import learners
from sbi_sabc.statistics.course import Course
from sbi_sabc.statistics.fitted import Statistics
from sbi_sabc.statistics.structure import Structure
from sbi_sabc.statistics.training import Training
from sbi_sabc.storage import constants, pickles, snapshots, version_3
from sbi_sabc.storage.retired import TwoLagView
from sbi_sabc.uncertainty.errors import Uncertainty
from sbi_sabc.weighting.kernel import Kernel
from sbi_sabc.weighting.pool import Round

VERSION = 4
_STARTED = "ledger=info table chain search=findings"
_CHECKS = "power lost mismatch is_summarised unexplained effective_size"
_LEARNER = "num_statistics network hidden_features"

RECORDS: dict[str, tuple[type, str]] = {
    # A file holds one of these stages.
    "surveying": (state.Surveying, "ledger=info table tried goal"),
    "preparing": (state.Preparing, "ledger=info table tried"),
    "annealing": (state.Annealing, f"{_STARTED} goal later"),
    "tempering": (state.Tempering, f"{_STARTED} goal swarm"),
    "aiming": (state.Aiming, f"{_STARTED} goals"),
    "drawing": (state.Drawing, f"{_STARTED} goals repeats"),
    "concluding": (state.Concluding, _STARTED),
    "checking": (state.Checking, f"{_STARTED} answer"),
    "finished": (
        state.Finished,
        f"{_STARTED} answer predictive observed energies surrogate prior_sd impossible reuse",
    ),
    # The problem and its cost.
    "ledger": (
        state.RunInfo,
        "identity space parameter_names observation seed probe limits spent failed steps seconds "
        "is_exact parameter_labels errors pending wanted_batch",
    ),
    "identity": (state.Identity, "settings simulator points log_prior statistics"),
    "space": (Space, "blocks double"),
    "block": (Block, "kind size low high values"),
    "observation": (
        Observation,
        "x trials by_trial padded left_out=num_missing conditions distinct_conditions",
    ),
    "conditions": (Conditions, "shape layout x_shape x_layout dtypes"),
    "trials": (Trials, "values conditions"),
    "probe": (Probe, "convention theta x repeatable simulations concern"),
    "convention": (Convention, "numpy form shape labels=layout has_law"),
    "layout": (Layout, "entries kind columns row_name"),
    "entry": (Entry, "axes kind dtype"),
    "axis": (Axis, "size name labels levels is_numbered"),
    "fields": (Fields, "tensors layout"),
    "limits": (Limits, "num_simulations max_sweeps max_time precision"),
    "goal": (state.Goal, "rows seconds"),
    # The work so far.
    "table": (
        Table,
        "free data raw offsets origin failed ticket spared chance log_likelihood folds residuals",
    ),
    "chain": (state.Chain, "annealing log statistics names"),
    "ensemble": (sweep.Ensemble, "population energy beta accepted"),
    "population": (metropolis.Population, "theta log_prior distances energies"),
    "energy": (Energy, "distances"),
    "log": (state.Log, "rows=buffer length"),
    "statistics": (Statistics, "structure weights units rounds saw_first"),
    "structure": (Structure, "kind length channels channels_first padding"),
    "search": (
        state.Findings,
        "statistics relevant first_draws rounds leaders=leader left_out found=search_proposal "
        "is_searching",
    ),
    "swarm": (state.Swarm, "points log_prior log_likelihood beta sweeps_left step_size"),
    "round": (Round, "proposal from_proposal from_prior"),
    "mixture": (Mixture, "weights means covariances"),
    "design": (Design, "view family"),
    "family": (Family, "name components coupled smoothness"),
    # The answer.
    "answer": (
        state.Answer,
        "adjustment approximation weighing emulation emulator exact left_out with_all is_annealed "
        "was_coarse uncertainty notes",
    ),
    "exact": (state.Exact, "log_evidence effective_size pareto_k miss emulation_error"),
    "approximation": (Approximation, "density mass double needs_prior edges"),
    "density": (Density, "space warp mixture"),
    "warp": (Warp, "centre scale tail skew"),
    "edge": (Edge, "success level"),
    "factor": (LikelihoodFactor, "inputs columns regression"),
    "aligned factor": (AlignedFactor, "inputs columns regression alignment"),
    "alignment": (Alignment, "maps conditions"),
    "seam": (Seam, "column low period step centre"),
    "support": (Support, "column planes sides blur reach least_reach is_logarithmic"),
    "inputs": (Inputs, "discrete edge centre whitening gaps"),
    "columns": (Columns, "root logarithm step floor ceiling centre spread origin atoms"),
    "regression": (Regression, "network law history"),
    "network": (Network, "first inner last"),
    "law": (Law, "family shape coupling given"),
    "weighing": (
        state.Weighing,
        "kernel log_weights tried effective_size pareto_k excess_variance",
    ),
    "kernel": (Kernel, "nearest scale relevant bandwidth"),
    "emulator checks": (state.EmulatorChecks, f"{_CHECKS} beyond_reach"),
    "emulation": (version_3.Emulation, f"{_CHECKS} disagreement optimism rivalry"),
    "uncertainty": (Uncertainty, "sd error sd_error mode_means masses mass_errors"),
    "reuse": (state.Reuse, "space unreached"),
    "translation": (Translation, "new old limits"),
    "translated success": (TranslatedSuccess, "success translation"),
    "predictive": (Predictive, "simulated observed names"),
    # Trainers, posteriors and their caches.
    "trainer": (
        snapshots.SavedTrainer,
        "setup cache estimator names shows_progress is_trained drops_invalid summary attributes "
        "hand_run",
    ),
    "posterior": (snapshots.SavedPosterior, "cache shows_progress default_x device attributes"),
    "estimator": (snapshots.SavedEstimator, "cache weights"),
    "result": (snapshots.SavedResult, "state prior"),
    "runs": (snapshots.SavedRuns, "setup calls runs"),
    "run": (snapshots.SavedRun, "keys x seed state"),
    "emulators": (
        snapshots.SavedEmulators,
        "setup calls seed shows_progress trained finished log_normalisers hand_run appended",
    ),
    "other prior": (snapshots.SavedOtherPrior, "own paid reused"),
    "amortised": (
        snapshots.SavedEmulator,
        "observation search=findings fitted seed guide over_the_prior",
    ),
    # A run that is turned by hand.
    "hand run": (snapshots.SavedHandRun, "book latest_round told_at_aim"),
    "job book": (snapshots.SavedJobs, "x seed jobs form outcomes"),
    "jobs": (Jobs, "rows tries trial twin"),
    "outcomes": (Outcomes, "ids x is_law fit"),
    # What the user asked for.
    "setup": (snapshots.SavedSetup, "prior simulator settings appended network"),
    "prior": (snapshots.SavedPrior, "source space draws"),
    "empirical prior": (FittedPrior, "approximation"),
    "simulator": (
        snapshots.SavedSimulator,
        "function num_workers batch_size timeout reject_errors",
    ),
    "settings": (
        Settings,
        "limits num_particles rules statistics distance refine adjust training seed device "
        "checkpoint parameter_names statistic_names",
    ),
    "rules": (sweep.Rules, "temperatures speed move resampling_strength resampling_interval"),
    "training": (
        Training,
        "training_batch_size learning_rate validation_fraction stop_after_epochs max_num_epochs "
        "clip_max_norm",
    ),
    "variational infomax": (learners.VariationalInfomax, _LEARNER),
    "slice infomax": (
        learners.SliceInfomax,
        f"{_LEARNER} slice_features critic_features num_slices",
    ),
    "infomax": (learners.Infomax, f"{_LEARNER} objective critic_features"),
    "appended": (Appended, "theta x rounds layout is_own conditions theta_layout"),
    # What was learned from appended rows.
    "fitted": (
        FittedEmulator,
        "emulator training_set information power lost mismatch",
    ),
    "training set": (TrainingSet, "rows space data offsets device conditions"),
    "emulator": (Emulator, "view family factors success"),
    "column view": (views.ColumnView, "structure used patterns"),
    "item view": (views.ItemView, "structure counts kept"),
    "statistic view": (views.StatisticView, "structure"),
    "series view": (views.SeriesView, "structure order sequence"),
    "course view": (views.CourseView, "structure order columns course is_enough"),
    "course": (Course, "centre scale memory channels basis informative error"),
    "two-lag view": (TwoLagView, "structure"),
    "sequence": (Sequence, "channels steps given"),
    "recurrent": (Recurrent, "sequence slopes scales has_atom layers history interactions"),
    "guide": (Guide, "regression centres spreads"),
}
_HELD = ("source", "function")  # objects of the user's that go by the name of their record
_NAMES = {kind: name for name, (kind, _) in RECORDS.items()}


def _attributes(name: str) -> dict[str, str]:
    """The attribute behind each stored field."""
    return {field.split("=")[0]: field.split("=")[-1] for field in RECORDS[name][1].split()}


class Encoder:
    """Turns a value into JSON. Its tensors and pickles go into `tensors`, each once."""

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self._seen: dict[int, tuple[Any, str]] = {}  # holding a value keeps its id its own

    def __call__(self, value: Any, role: str = "object") -> Any:
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, Tensor):
            return {"tensor": self._key(value, lambda: _plain_copy(value))}
        if name := _NAMES.get(type(value)):
            fields = {
                stored: self(getattr(value, attribute), name if stored in _HELD else stored)
                for stored, attribute in _attributes(name).items()
            }
            if name == "search":  # the format has a list of designs, of which the first leads
                fields["leaders"] = [fields["leaders"]] if value.leader else []
            record = {"record": name, "fields": fields}
            if used := constants.of_record(name, vars(value)):
                record["constants"] = used
            return record
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {"dict": {key: self(item, key) for key, item in value.items()}}
        if type(value) is list and role != "prior":
            return [self(item, role) for item in value]
        if type(value) is tuple and role != "prior":
            return {"tuple": [self(item, role) for item in value]}
        if isinstance(value, Path):
            return {"path": str(value)}
        return {"pickle": self._key(value, lambda: _pickled(value, role))}

    def _key(self, value: Any, make: Callable[[], Tensor]) -> str:
        if id(value) not in self._seen:
            key = str(len(self.tensors))
            self._seen[id(value)], self.tensors[key] = (value, key), make()
        return self._seen[id(value)][1]


def _plain_copy(value: Tensor) -> Tensor:
    return value.detach().cpu().clone(memory_format=torch.contiguous_format)


def _pickled(value: Any, role: str) -> Tensor:
    try:
        content = pickles.dumps(value)
    except Exception as error:  # whatever the user's object holds
        content = b""
        warn(
            f"The {role} cannot be pickled ({error}). The copy keeps the simulations and the "
            f"finished runs; for more, pass {role}= to load."
        )
    return torch.from_numpy(np.frombuffer(content, np.uint8).copy())


def build(name: str, fields: dict[str, Any], trained_under: dict[str, Any] | None = None) -> Any:
    """Return the record of this name from its stored fields; those with a default may be missing.

    `trained_under` has the constants that were stored beside the record, if there were any.
    """
    constants.check(name, fields, trained_under)
    if name == "search":
        fields = fields | {"leaders": next(iter(fields["leaders"]), None)}
    pairs = _attributes(name).items()
    return RECORDS[name][0](**{own: fields[stored] for stored, own in pairs if stored in fields})


class Decoder:
    """The inverse of `Encoder`. A reader of another version overrides `record`."""

    def __init__(
        self, tensors: dict[str, Tensor], unpickle: Callable[[bytes], Any] | None = None
    ) -> None:
        self._tensors, self._unpickle = tensors, unpickle
        self._objects: dict[str, Any] = {}

    def __call__(self, value: Any) -> Any:
        match value:
            case list():
                return [self(item) for item in value]
            case {"tensor": key}:
                return self._tensors[key]
            case {"dict": items}:
                return {key: self(item) for key, item in items.items()}
            case {"tuple": items}:
                return tuple(self(items))
            case {"path": text}:
                return Path(text)
            case {"pickle": key} if self._unpickle:
                if key not in self._objects:
                    self._objects[key] = self._unpickle(self._tensors[key].numpy().tobytes())
                return self._objects[key]
            case dict():
                return self.record(value, {key: self(v) for key, v in value["fields"].items()})
        return value

    def record(self, value: dict, fields: dict[str, Any]) -> Any:
        return build(value["record"], fields, value.get("constants"))


def moved(record: Any, device: str) -> Any:
    """A copy with every tensor on the `device`."""
    encoder = Encoder()
    tree = encoder(record)
    return Decoder({key: value.to(device) for key, value in encoder.tensors.items()})(tree)
