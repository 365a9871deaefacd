"""Format version 2: every kind of record, and the names of its fields in the file.

The names here are the format, and never change. When a working class does, its entry changes the
attribute (`stored=attribute`) or the function that builds it, and the files stay as they are.

In the JSON a tensor is {"tensor": key}, a dictionary {"dict": {...}}, and a record
{"record": name, "fields": {...}}.
"""

from typing import Any

import torch
from torch import Tensor

from sbi_sabc.annealing import metropolis, sweep
from sbi_sabc.annealing.energy import Energy
from sbi_sabc.checks.misfit import Predictive
from sbi_sabc.densities.approximation import Approximation, Edge
from sbi_sabc.densities.density import Density
from sbi_sabc.densities.mixture import Mixture
from sbi_sabc.densities.warp import Warp
from sbi_sabc.emulation.emulator import LikelihoodFactor
from sbi_sabc.emulation.law import Family, Law
from sbi_sabc.emulation.network import Network
from sbi_sabc.emulation.regression import Regression
from sbi_sabc.emulation.scales import Columns, Inputs
from sbi_sabc.emulation.selection import Design
from sbi_sabc.priors.space import Block, Space
from sbi_sabc.problem.observation import Observation
from sbi_sabc.problem.settings import Limits
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.probe import Probe
from sbi_sabc.simulation.table import Table
from sbi_sabc.stages import state
from sbi_sabc.statistics.fitted import Statistics
from sbi_sabc.statistics.structure import Structure
from sbi_sabc.weighting.kernel import Kernel
from sbi_sabc.weighting.pool import Round

VERSION = 2
_STARTED = "ledger=info table chain search"

RECORDS: dict[str, tuple[type, str]] = {
    # A file holds one of these stages.
    "surveying": (state.Surveying, "ledger=info table tried goal"),
    "preparing": (state.Preparing, "ledger=info table tried"),
    "annealing": (state.Annealing, f"{_STARTED} goal later"),
    "aiming": (state.Aiming, f"{_STARTED} goals"),
    "drawing": (state.Drawing, f"{_STARTED} goals repeats"),
    "concluding": (state.Concluding, _STARTED),
    "checking": (state.Checking, f"{_STARTED} answer"),
    "finished": (state.Finished, f"{_STARTED} answer predictive"),
    # The problem and its cost.
    "ledger": (
        state.RunInfo,
        "identity space parameter_names observation seed probe limits spent failed steps seconds",
    ),
    "identity": (state.Identity, "settings simulator points log_prior statistics"),
    "space": (Space, "blocks double"),
    "block": (Block, "kind size low high"),
    "observation": (Observation, "x trials by_trial padded left_out"),
    "probe": (Probe, "convention theta x repeatable simulations concern"),
    "convention": (Convention, "numpy form shape labels=layout"),
    "limits": (Limits, "num_simulations max_sweeps max_time"),
    "goal": (state.Goal, "rows seconds"),
    # The work so far.
    "table": (Table, "free data raw offsets origin failed ticket spared chance"),
    "chain": (state.Chain, "annealing log statistics names"),
    "ensemble": (sweep.Ensemble, "population energy beta accepted"),
    "population": (metropolis.Population, "theta log_prior distances energies"),
    "energy": (Energy, "distances"),
    "log": (state.Log, "rows=buffer length"),
    "statistics": (Statistics, "structure weights units rounds saw_first"),
    "structure": (Structure, "kind length channels channels_first padding"),
    "search": (state.Search, "statistics relevant first_draws rounds leaders"),
    "round": (Round, "proposal from_proposal from_prior"),
    "mixture": (Mixture, "weights means covariances"),
    "design": (Design, "view family"),
    "family": (Family, "name components coupled smoothness"),
    # The answer.
    "answer": (state.Answer, "adjustment approximation weighing emulation"),
    "approximation": (Approximation, "density mass double needs_prior edges"),
    "density": (Density, "space warp mixture"),
    "warp": (Warp, "centre scale tail skew"),
    "edge": (Edge, "success level"),
    "factor": (LikelihoodFactor, "inputs columns regression"),
    "inputs": (Inputs, "discrete edge centre whitening"),
    "columns": (Columns, "root logarithm step floor ceiling centre spread"),
    "regression": (Regression, "network law"),
    "network": (Network, "first inner last"),
    "law": (Law, "family shape coupling"),
    "weighing": (
        state.Weighing,
        "kernel log_weights tried effective_size pareto_k excess_variance",
    ),
    "kernel": (Kernel, "nearest scale relevant bandwidth"),
    "emulation": (state.Emulation, "description information power disagreement optimism lost"),
    "predictive": (Predictive, "simulated observed names"),
}
_NAMES = {kind: name for name, (kind, _) in RECORDS.items()}


def _attributes(name: str) -> dict[str, str]:
    """The attribute behind each stored field."""
    return {field.split("=")[0]: field.split("=")[-1] for field in RECORDS[name][1].split()}


def encode(value: Any, tensors: dict[str, Tensor]) -> Any:
    """`value` as JSON. Its tensors go into `tensors`."""
    if isinstance(value, Tensor):
        key = str(len(tensors))
        tensors[key] = value.cpu().clone(memory_format=torch.contiguous_format)
        return {"tensor": key}
    if name := _NAMES.get(type(value)):
        pairs = _attributes(name).items()
        return {"record": name, "fields": {k: encode(getattr(value, a), tensors) for k, a in pairs}}
    if isinstance(value, dict):
        return {"dict": {key: encode(item, tensors) for key, item in value.items()}}
    return [encode(item, tensors) for item in value] if isinstance(value, list) else value


def decode(value: Any, tensors: dict[str, Tensor], build: Any = None) -> Any:
    """The inverse. For another version, `build` makes the records from their JSON and fields."""
    if isinstance(value, list):
        return [decode(item, tensors, build) for item in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return tensors[value["tensor"]]
    items = value["dict"] if "dict" in value else value["fields"]
    items = {key: decode(item, tensors, build) for key, item in items.items()}
    return items if "dict" in value else (build or _record)(value, items)


def _record(value: dict, fields: dict[str, Any]) -> Any:
    name = value["record"]
    pairs = _attributes(name).items()  # a file may lack those that have a default
    return RECORDS[name][0](**{a: fields[stored] for stored, a in pairs if stored in fields})
