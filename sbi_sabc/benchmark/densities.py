"""What the fitted density loses on exact samples, beside a spline flow."""

import time
from collections.abc import Sequence

import pandas as pd
import torch
import zuko
from torch import Tensor

from sbi_sabc.comparison.metrics import c2st
from sbi_sabc.densities.approximation import Approximation
from sbi_sabc.densities.sample import Sample
from sbi_sabc.priors.prior import Prior
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.tasks.problems import get_problem

_STEPS = 1_000


def densities(
    tasks: Sequence[str] = ("two_moons", "hyperboloid", "gaussian_mixture"),
) -> pd.DataFrame:
    """Fit 10,000 exact draws, and score against as many others. "exact" fits nothing."""
    rows = []
    for name in tasks:
        problem = get_problem(name)
        prior = Prior(problem.task.prior)
        exact, other = (problem.task.reference_posterior(problem.x, seed=seed) for seed in (1, 2))
        for kind, fit in (("exact", None), ("mixture", _mixture), ("flow", _flow)):
            began = time.perf_counter()
            draws = fit(prior, exact) if fit else exact
            seconds = time.perf_counter() - began
            rows.append(
                {"task": name, "density": kind, "c2st": c2st(other, draws), "seconds": seconds}
            )
    return pd.DataFrame(rows)


def _mixture(prior: Prior, exact: Tensor) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    fitted = Approximation.fit(prior, Sample.of(exact, generator), generator)
    return fitted.sample(len(exact), prior, generator)


def _flow(prior: Prior, exact: Tensor) -> Tensor:
    y = prior.space.unbound(exact)[0].float()
    z = (y - y.mean(0)) / y.std(0)
    with seeded(0):
        flow = zuko.flows.NSF(z.shape[1], transforms=3, hidden_features=(64, 64))
        optimiser = torch.optim.Adam(flow.parameters())
        for step in range(_STEPS):
            optimiser.param_groups[0]["lr"] = 5e-3 * (1 - step / _STEPS)
            optimiser.zero_grad()
            (-flow().log_prob(z[torch.randint(len(z), (256,))]).mean()).backward()
            optimiser.step()
        return prior.space.bound((flow().sample((len(z),)) * y.std(0) + y.mean(0)).double())
