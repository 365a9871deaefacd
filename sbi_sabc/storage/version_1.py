"""The reader for run files of format version 1.

In that format a record is {"class": name, "fields": {...}}. A run was a single record, whose
"agenda" listed the stages that were still to come. Of its simulations it kept only those of the
rounds that had not failed.
"""

import math
from types import SimpleNamespace as Old
from typing import Any

import torch
from torch import Tensor

from sbi_sabc.checks.misfit import Predictive
from sbi_sabc.densities.approximation import Approximation
from sbi_sabc.problem.observation import Observation
from sbi_sabc.sampling.pool import log_mixture
from sbi_sabc.simulation.table import PRIOR, Table
from sbi_sabc.stages import state as new
from sbi_sabc.statistics.fitted import Statistics
from sbi_sabc.statistics.structure import Structure
from sbi_sabc.storage.schema import RECORDS, Decoder
from sbi_sabc.weighting.pool import Round

# Classes whose stored fields today's records still accept under the same names.
_UNCHANGED = "Identity Space Block Probe Convention Limits Population Energy Log Mixture Kernel"
_SAME = {name: name.lower() for name in f"{_UNCHANGED} Density Warp Predictive".split()}
_SAME["Annealing"] = "ensemble"
# Version 1 gave this reason when it skipped its regression adjustment and the result was too wide.
_TOO_MANY = "too many statistics and parameters"


class _OldDecoder(Decoder):
    """Builds today's records where they fit, and plain namespaces for all other classes."""

    def record(self, value: dict, fields: dict[str, Any]) -> Any:
        name = value["class"]
        if name == "Approximation":
            return Approximation(**fields, needs_prior=fields["mass"] < 1, edges=[])
        return RECORDS[_SAME[name]][0](**fields) if name in _SAME else Old(**fields)


def migrate(tree: Any, tensors: dict[str, Tensor]) -> new.State:
    """Return today's state for the run in a file, given its JSON tree and its tensors."""
    old = _OldDecoder(tensors)(tree)
    observation = Observation(old.x_o, old.trials)
    identity = old.identity, old.space, old.parameter_names, observation, old.seed, old.probe
    info = new.RunInfo(*identity, old.limits, old.spent, old.failed, old.steps, old.seconds)
    stage = old.agenda[0].name if old.agenda else None
    goals = [
        new.Goal(s.rows, s.seconds) for s in old.agenda if s.name in ("prior", "anneal", "draw")
    ]
    table = _table(old)
    if stage in ("prior", "start"):
        tried = old.draws.tried if old.draws else 0
        return (
            new.Surveying(info, table, tried, goals[0])
            if goals
            else new.Preparing(info, table, tried)
        )
    first, last = (
        Statistics(Structure(), s.weights or {}, s.units, 0)
        for s in (old.statistics[0], old.statistics[-1])
    )
    chain = new.Chain(old.annealing, old.log, first, old.statistic_names)
    parts = info, table, chain, _findings(old, last)
    if stage is None:
        return new.Finished(*parts, _answer(old), old.predictive or Predictive.nothing())
    if stage == "predict":
        return new.Checking(*parts, _answer(old))
    if stage == "anneal":
        return new.Annealing(*parts, goals[0], goals[1:])
    if stage == "draw":
        return new.Drawing(*parts, goals, 1)
    return new.Aiming(*parts, goals) if goals else new.Concluding(*parts)


def _table(old: Old) -> Table:
    """Return the stored simulations: the rounds' rows, or before any round the prior draws."""
    if old.pool is None or old.pool.rows is None:
        nothing = torch.empty(0, len(old.space.discrete), dtype=old.space.dtype, device="cpu")
        free, data = (old.draws.free, old.draws.data) if old.draws else (nothing, nothing)
        return Table.of(free, data, free[:, :0], PRIOR, torch.Generator().manual_seed(old.seed))
    rows, failed = old.pool.rows, torch.zeros_like(old.pool.rows.origin, dtype=torch.bool)
    spared = torch.full_like(rows.chance, old.pool.spared)
    values = rows.free, rows.data, rows.free[:, :0], rows.offsets
    return Table(*values, rows.origin, failed, rows.ticket, spared, rows.chance)


def _findings(old: Old, statistics: Statistics) -> new.Findings:
    """Return the rounds, with the number of prior draws that belong to each.

    Version 1 stored only the total of the prior draws. Each round drew 5% of its rows from the
    prior, and the rest of the total came before the rounds. After a restart of the rounds, those
    first draws were no longer kept.
    """
    if old.pool is None:
        return new.Findings(statistics, old.relevant, 0, [])
    from_prior, *counts = old.pool.counts
    later = 0.0 if not counts else min(from_prior, sum(counts) / 19)  # 5% of each round
    if old.pool.rows is not None and not (old.pool.rows.origin == PRIOR).any():
        later = from_prior
    rounds = [
        Round(p, n, later * n / max(1, sum(counts)))
        for p, n in zip(old.pool.proposals, counts, strict=True)
    ]
    return new.Findings(statistics, old.relevant, round(from_prior - later), rounds)


def _answer(old: Old) -> new.Answer:
    """Return the stored posterior density, with ABC's weights if the run had rounds."""
    if (refined := old.refinement) is None:
        return new.Answer("none (the paper's algorithm)", old.approximation)
    done, rows = refined.adjustment, old.pool.rows
    shrunk = f", shrunk to {done.strength:g}" if done.strength < 1 else ""
    text = f"local {done.method}{shrunk} (held-out gain {done.gain:.2g} nats)"
    weights = torch.empty(0, dtype=torch.float64, device="cpu")
    if rows is not None:
        ratios = torch.cat([torch.zeros_like(rows.chance)[:, None], rows.log_ratios.double()], 1)
        weights = -log_mixture(ratios.T, old.pool.counts) - rows.chance.log()
    excess = 1.0 if done.reason == _TOO_MANY else math.nan
    weighing = new.Weighing(
        refined.kernel,
        weights,
        sum(old.pool.counts),
        refined.effective_size,
        refined.pareto_k,
        excess,
    )
    return new.Answer(
        f"none ({done.reason})" if done.method == "none" else text, old.approximation, weighing
    )
