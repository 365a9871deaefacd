"""Appended rows that share a θ, or one draw of the noise."""

import warnings
from itertools import product

import pytest
import torch
from helpers import PRIOR, X_O, assert_right, noisy, sabc
from sbi.utils import BoxUniform

from sbi_sabc import SABC, SABCWarning
from sbi_sabc.problem.observation import Observation
from sbi_sabc.problem.problem import Problem
from sbi_sabc.problem.tables import lacks_noise
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.table import FOLDS
from sbi_sabc.simulation.table import PRIOR as FROM_PRIOR
from sbi_sabc.stages.opening import appended_rows

GRID = torch.cartesian_prod(*[torch.linspace(-1.6, 1.6, 5)] * 2)


def table_of(inference):
    problem = Problem(inference._setup(), Observation(X_O[None], 1), Convention(False, "batch"), 0)
    return appended_rows(problem, torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("runs", "repeats"), [(PRIOR.sample((60,)), 50), (GRID, 120)])
def test_rows_that_share_a_theta_share_a_fold(runs, repeats):
    theta = runs.repeat_interleave(repeats, 0)
    inference = SABC(PRIOR)
    for half in (theta[::2], theta[1::2]):
        inference.append_simulations(half, noisy(half))
    table = table_of(inference)
    pairs = torch.cat([table.free, table.folds[:, None]], 1).unique(dim=0)
    assert len(table) == len(theta) and len(pairs) == len(runs)
    counts = pairs[:, -1].long().bincount(minlength=FOLDS)
    assert counts.max() - counts.min() <= 1
    assert table.free.diff(dim=0).any(1).all()  # or validation would take them for trials


def test_only_one_row_of_each_theta_counts_as_a_draw_from_the_prior():
    theta = PRIOR.sample((60,)).repeat(5, 1)
    table = table_of(sabc().append_simulations(theta, noisy(theta)))
    assert len(table) == 300 and (table.origin == FROM_PRIOR).sum() == 60


def test_a_discrete_theta_that_repeats_by_chance_is_in_every_fold():
    prior = torch.distributions.Independent(torch.distributions.Bernoulli(torch.ones(2) / 2), 1)
    theta = prior.sample((1_000,))
    table = table_of(SABC(prior).append_simulations(theta, noisy(theta)))
    assert len(table.folds[(table.free.floor() == 0).all(1)].unique()) == FOLDS


@pytest.mark.long
def test_costly_runs_with_repeated_instrument_noise_count_once_each():
    torch.manual_seed(0)
    theta = PRIOR.sample((60,))
    theta, runs = (z.repeat_interleave(50, 0) for z in (theta, noisy(theta)))
    inference = SABC(PRIOR, seed=0, show_progress_bars=False)
    inference.append_simulations(theta, runs + 0.02 * torch.randn_like(runs))
    with warnings.catch_warnings(action="ignore", category=SABCWarning):  # 60 runs are few
        samples = inference.sample((5_000,), [0.3, 0.3])
    assert_right(samples, 0.3, 0.102)


@pytest.mark.long
def test_a_grid_gives_the_posterior_between_its_nodes():
    torch.manual_seed(0)
    theta = GRID.repeat_interleave(120, 0)
    inference = SABC(PRIOR, seed=0, show_progress_bars=False)
    inference.append_simulations(theta, noisy(theta))
    with warnings.catch_warnings(action="ignore", category=SABCWarning):  # no row is nearby
        assert_right(inference.sample((5_000,), [0.4, 0.4]), 0.4)


MECHANISMS = {
    "linear": lambda theta, noise: theta + 0.1 * noise,
    "curved": lambda theta, noise: torch.sin(2 * theta) * theta.flip(1).exp() + 0.1 * noise,
    "scale": lambda theta, noise: theta[:, :1] + (theta[:, -1:] / 2).exp() * noise,
    "kinked": lambda theta, noise: theta.abs() + 0.1 * noise,
    "offset": lambda theta, noise: 1_000 + theta + 0.1 * noise,
}


@pytest.mark.parametrize(("name", "d"), [*product(MECHANISMS, (1, 2)), ("linear", 8), ("scale", 3)])
def test_shared_noise_is_told_from_faint_noise(name, d):
    torch.manual_seed(0)
    theta = BoxUniform(-2 * torch.ones(d), 2 * torch.ones(d)).sample((2_000,))
    assert lacks_noise(theta, MECHANISMS[name](theta, torch.randn(d)))
    for size in (1, 0.01):
        assert not lacks_noise(theta, MECHANISMS[name](theta, size * torch.randn_like(theta)))


def test_rare_events_are_not_taken_for_a_lack_of_noise():
    theta = PRIOR.sample((2_000,))
    assert not lacks_noise(theta, torch.bernoulli(0.02 * theta.sigmoid()))


def test_a_table_with_one_noise_draw_is_named_and_left_out_of_a_run():
    theta = PRIOR.sample((1_000,))
    with pytest.warns(SABCWarning, match="no noise of their own.*same seed"):
        inference = sabc(num_simulations=1_000).append_simulations(theta, theta + 0.05)
    with pytest.warns(SABCWarning, match="no noise of their own, so they are left out"):
        assert_right(inference.sample((5_000,), X_O))


@pytest.mark.long
def test_a_table_with_one_noise_draw_is_not_called_a_misfit():
    theta = PRIOR.sample((500,))
    with pytest.warns(SABCWarning, match="no noise of their own"):
        inference = SABC(PRIOR, seed=0).append_simulations(theta, theta + 0.05)
        found = inference.build_posterior().result(X_O)
    assert len(found.warnings) == 1 and "no noise of their own" in found.warnings[0]
