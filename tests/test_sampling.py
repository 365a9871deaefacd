"""Sampling under a likelihood that is known, so that only the sampler can be at fault."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from helpers import result
from torch import distributions as td

from sbi_sabc.densities.mixture import Mixture
from sbi_sabc.densities.proposal import are_worthwhile
from sbi_sabc.diagnostics.verdict import Verdict
from sbi_sabc.emulation.target import EmulatedPosterior
from sbi_sabc.priors.prior import Prior
from sbi_sabc.sampling import sampler
from sbi_sabc.sampling.importance import ImportanceSampler
from sbi_sabc.sampling.starts import Start
from sbi_sabc.tasks.task import box


def drawn(log_likelihood, dimensions, seed):
    prior = Prior(box([-3.0] * dimensions, [3.0] * dimensions))
    target = EmulatedPosterior(
        prior, lambda free, which=None: log_likelihood(free.double())[None], 1.0, "cpu"
    )
    effort, generator = target.effort_for_the_answer(1 / 3), torch.Generator().manual_seed(seed)
    sample = sampler.draw(target, Start(prior), effort, generator).pool.sample()
    return sample.at(prior.space.bound(sample.points))


@pytest.mark.parametrize("seed", [0, 1])
def test_mirrored_funnels_are_followed_to_their_necks(seed):
    """Whatever the funnels' widths, the first parameter is normal around 1.5, with sd 0.5."""

    def log_likelihood(theta):
        depth, width = theta[:, 0], (-1.5 * theta[:, :1] - 1.5).exp().clamp_max(0.3)
        across = td.Normal(1.5, width).log_prob(theta[:, 1:].abs())
        return across[:, :2].sum(1) - 2 * (depth - 1.5) ** 2 - 8 * theta[:, 3:].square().sum(1)

    sample = drawn(log_likelihood, 5, seed)
    mean = float(sample.mean(sample.points[:, 0]))
    assert mean == pytest.approx(1.5, abs=0.12)
    assert float(sample.mean((sample.points[:, 0] - mean) ** 2)) ** 0.5 == pytest.approx(0.5, 0.15)
    assert sample.mean((sample.points[:, 1:3] > 0).double()) == pytest.approx([0.5] * 2, abs=0.07)


def test_a_needle_that_one_draw_has_hit_is_found():
    needle = td.Normal(torch.ones(4).double(), 0.01)
    broad = td.Independent(td.Normal(torch.zeros(4).double(), 1), 1)

    def target(y):
        return needle.log_prob(y).sum(1).logaddexp(broad.log_prob(y) - 40)[None]

    def drawing_from(law):
        return SimpleNamespace(sample=lambda n, _: law.sample((n,)), log_prob=broad.log_prob)

    draws = ImportanceSampler(target, drawing_from(broad), 400, torch.default_generator)
    draws.add(drawing_from(needle), 1)
    draws.adapt(1_000, 400, 10_000, components=8)
    sample = draws.pool.sample()
    assert draws.pool.size >= 1_000
    assert sample.mean((sample.points - 1) ** 2).sqrt() == pytest.approx([0.01] * 4, 0.1)


def test_few_effective_draws_under_an_emulator_are_a_doubt():
    found = result(num_simulations=1_000)
    state = found._state
    assert not Verdict(state, found.misfit).doubts
    answer = replace(state.answer, emulation=replace(state.answer.emulation, effective_size=60))
    doubts = Verdict(replace(state, answer=answer), found.misfit).doubts
    assert doubts == ["the emulator's posterior is poorly determined"]


def test_a_proposals_absurd_tail_is_not_simulated():
    prior, seen = td.Exponential(torch.ones(1)), []

    def simulator(theta):
        seen.append(float(theta.max()))
        return theta + 3 * torch.randn_like(theta)

    result(simulator, prior, torch.ones(1), num_simulations=3_000)
    assert 5 < max(seen) < 45  # the prior has e^-45 of its mass beyond


@pytest.mark.parametrize("sds", [0, 10, 100])
def test_a_proposal_far_in_the_priors_tail_is_simulated_whole(sds):
    prior, one = Prior(td.Normal(torch.zeros(1), 1)), torch.ones(1, 1, 1).double()
    proposal = Mixture(one[0, 0], sds * one[0], one)
    draws = proposal.sample(1_000, torch.default_generator)
    assert are_worthwhile(draws, proposal, prior).all()
