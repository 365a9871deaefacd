"""Whether a stored run belongs to the problem at hand."""

import dataclasses

import torch
from torch import Tensor

from sbi_sabc.problem.problem import Problem
from sbi_sabc.simulation.closures import fingerprint
from sbi_sabc.simulation.probe import Probe
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.stages.state import Identity, RunInfo
from sbi_sabc.statistics.learners import Learner


def identify(problem: Problem, probe: Probe, points: Tensor | None = None) -> Identity:
    """Functions are known by what they give: the prior at `points`, the rest at the probe's x."""
    settings, choice = problem.settings, problem.settings.statistics
    described = choice if isinstance(choice, str) else "fixed"
    if isinstance(choice, Learner):
        sizes = (getattr(choice, field.name) for field in dataclasses.fields(choice))
        described = f"{type(choice).__name__}({', '.join(map(repr, sizes))})"
    chosen = {
        name: getattr(settings, name) for name in ("num_particles", "refine", "adjust", "seed")
    }
    chosen |= vars(settings.rules) | {"statistics": described}
    chosen["distance"] = "custom" if problem.distance else "default"
    points = problem.prior.draws[:16] if points is None else points
    shape = problem.x_o.shape[1 + problem.in_sets :]
    x = probe.x[:1].reshape(shape).expand_as(problem.x_o[:1]).to(problem.device).contiguous()
    with seeded(0):
        data = problem.data(x)
        gaps = data if isinstance(choice, Learner) else problem.differences(data, None)
    values = torch.cat([problem.data_o.flatten()[:1_000].double(), gaps.flatten()[:1_000].double()])
    simulator = problem.setup.simulator
    code = fingerprint(simulator.function) if simulator else ""
    return Identity(chosen, code, points, problem.prior.log_prob(points), values.cpu())


def difference(info: RunInfo, problem: Problem) -> str | None:
    """What the stored run has otherwise than `problem`, given the same x_o and space."""
    assert problem.setup.simulator
    old = info.identity
    new = identify(problem, info.probe, old.points)
    for name, value in old.settings.items():
        if new.settings[name] != value:
            return f"{name}={value!r}"
    if not _close(old.log_prior, new.log_prior, 0.05):  # some priors estimate their normaliser
        return "another prior"
    if not _close(old.statistics, new.statistics, 0):
        return "other statistics or another distance"
    same = old.simulator == new.simulator
    if not (same or info.probe.recognises(problem.setup.simulator, info.seed)):
        return "another simulator"
    return None


def _close(old: Tensor, new: Tensor, shift: float) -> bool:
    """Equal but for rounding, and for a common `shift` of at most that size."""
    if old.shape != new.shape:
        return False
    if shift:
        new = new - (new - old).median().clamp(-shift, shift)
    return torch.allclose(old, new, 1e-4, shift * 1e-3, equal_nan=True)
