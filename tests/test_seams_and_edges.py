"""Data on a circle, and data whose support ends at an edge that moves with θ."""

import math

import pytest
import torch
from helpers import assert_right, exact_moments
from hypothesis import given
from hypothesis import strategies as st
from sbi.utils import BoxUniform
from stand_in import stand_in
from torch import distributions as td
from torch.nn.functional import pad

from sbi_sabc import SABC, Result, thresholds
from sbi_sabc.emulation.seams import find_seams, have_meeting_ends
from sbi_sabc.emulation.support import find_support
from sbi_sabc.notices import ignoring_warnings

QUIET = {"seed": 0, "show_progress_bars": False}
# Whether one simulation is a single trial or the whole sample, and whether there is a simulator.
FORMS = [
    ("trials", True),
    ("trials", False),
    pytest.param("sample", True, marks=pytest.mark.long),
    pytest.param("sample", False, marks=pytest.mark.long),
]


def inference_for(prior, draw, size, has_simulator, budget=3_000):
    def simulator(theta):
        return draw(theta.expand(-1, size))

    if has_simulator:
        return SABC(prior, simulator=simulator, num_simulations=budget, **QUIET)
    theta = prior.sample((budget,))
    return SABC(prior, **QUIET).append_simulations(theta, simulator(theta))


def result_for(prior, draw, x, form, has_simulator, **options):
    size, x = (1, x[:, None]) if form == "trials" else (len(x), x)
    return inference_for(prior, draw, size, has_simulator, **options).build_posterior().result(x)


def uniform(low, high):
    return BoxUniform(torch.tensor([float(low)]), torch.tensor([float(high)]))


def even_noise(count):
    """Return normal quantiles in random order, whose mean is exactly zero."""
    return td.Normal(0.0, 1.0).icdf((torch.randperm(count) + 0.5) / count)


def assert_both_sides(samples, low, period, mean, sd):
    """The posterior is N(mean, sd²), wrapped round the circle. Its mean is just above `low`."""
    unwrapped = (samples - mean + period / 2) % period - period / 2 + mean
    assert_right(unwrapped, mean, sd)
    # A shift of 0.3 sds moves at most 0.12 of the mass.
    beyond_the_seam = (samples > low + period / 2).double().mean()
    assert abs(beyond_the_seam - td.Normal(mean, sd).cdf(torch.tensor(low))) < 0.12


@pytest.mark.parametrize(("form", "has_simulator"), FORMS)
def test_angles_keep_both_sides_of_their_seam(form, has_simulator):
    low, period = (0.0, math.tau) if (form == "trials") == has_simulator else (-180.0, 360.0)
    sd, mean = period / 16, low + period / 200

    def wrapped(values):
        return (values - low) % period + low

    found = result_for(
        uniform(low, low + period),
        lambda mu: wrapped(mu + sd * torch.randn_like(mu)),
        wrapped(mean + sd * even_noise(20)),
        form,
        has_simulator,
    )
    assert_both_sides(found.sample((10_000,)), low, period, mean, sd / 20**0.5)
    assert found._verdict.is_sound


def test_whole_hours_lie_on_a_circle_too():
    grid, x = torch.linspace(-3, 3, 2_001)[:, None], (0.2 + 1.5 * even_noise(20)).floor()
    law = td.Normal(grid, 1.5)
    mean, sd = exact_moments(grid, (law.cdf(x + 1) - law.cdf(x)).log().sum(1))
    found = result_for(
        uniform(0, 24),
        lambda mu: (mu + 1.5 * torch.randn_like(mu)).floor() % 24,
        x % 24,
        "trials",
        True,
    )
    assert_both_sides(found.sample((10_000,)), 0.0, 24.0, float(mean), float(sd))


@pytest.mark.long
def test_a_response_that_turns_with_its_stimulus():
    def respond(bias, stimulus):
        return (stimulus + bias + 0.3 * torch.randn_like(bias)) % math.tau

    stimulus = torch.linspace(0, math.tau, 20)[:, None]
    x = (stimulus + 0.2 + 0.3 * even_noise(20)[:, None]) % math.tau
    inference = SABC(uniform(-1, 1), simulator=respond, num_simulations=10_000, **QUIET)
    found = inference.build_posterior().result(x, conditions=stimulus)
    assert_right(found.sample((10_000,)), 0.2, 0.3 / 20**0.5)


def assert_pareto(samples, x):
    """Under a flat prior, θ given n draws of U(0, θ) is Pareto's with the index n − 1."""
    law = td.Pareto(x.max(), len(x) - 1.0)
    assert_right(samples, law.mean, law.stddev)
    # A shift of 0.1 sds past the edge would put a tenth of the mass there.
    assert (samples < x.max()).double().mean() < 0.1


@pytest.mark.parametrize(("form", "has_simulator"), FORMS)
def test_uniform_draws_rule_out_a_smaller_limit(form, has_simulator):
    x = 3 * torch.rand(20 if form == "trials" else 50)
    found = result_for(
        uniform(0.1, 10),
        lambda limit: limit * torch.rand_like(limit),
        x,
        form,
        has_simulator,
        budget=3_000 if form == "trials" else 1_000,
    )
    assert_pareto(found.sample((10_000,)), x)
    assert found._verdict.is_sound


def test_censored_values_keep_their_point_mass():
    def draw(delay):
        return (delay + torch.empty_like(delay).exponential_()).clamp_max(2.5)

    inference = inference_for(uniform(0, 1), draw, 1, False, budget=1_000)
    with ignoring_warnings():  # so few rows leave the posterior unsettled
        found = inference.build_posterior().result(draw(torch.full((5, 1), 0.5)))
    censored = torch.full((1, 1), 2.5)
    log_mass = found._state.answer.emulator.log_density(torch.full((1, 1), 0.5), censored).mean()
    # About 135 rows are censored, so the logarithm of their share has a standard error of 0.09.
    assert abs(log_mass + 2) < 4 * 0.09


def test_a_trial_beyond_every_edge_is_left_out():
    x = 3 * torch.rand(20)
    with pytest.warns(UserWarning, match="trial 20"):
        found = result_for(
            uniform(0.1, 10),
            lambda limit: limit * torch.rand_like(limit),
            pad(x, (0, 1), value=-1.0),
            "trials",
            True,
        )
    assert_pareto(found.sample((10_000,)), x)


@pytest.mark.parametrize(
    ("draw", "high"),
    [
        (lambda theta: (theta + 0.4 * torch.randn_like(theta)) % 6, 6),
        (lambda theta: theta * torch.rand_like(theta), 5.9),
    ],
)
@pytest.mark.long
def test_the_learned_law_is_normalised_and_draws_from_itself(draw, high):
    inference = inference_for(uniform(0.1, 6), draw, 10, False, budget=1_000)
    law, theta = inference.likelihood(torch.tensor([5.9])), torch.full((10_000,), 5.9)
    drawn = law.sample((1_000,))
    assert drawn.min() > -0.01 and drawn.max() < high + 0.01
    assert_right(drawn.reshape(-1, 1), draw(theta).mean(), draw(theta).std())
    # For a normalised law, the mean ratio of its density to the simulator's is one.
    real = draw(theta).view(-1, 10)
    noise = td.Normal(0.0, 0.4).log_prob((real - 5.9 + 3) % 6 - 3)
    exact = noise.sum(1) if high == 6 else torch.full((1_000,), -10 * math.log(5.9))
    ratios = (law.log_prob(real) - exact).exp()
    # The ends of the range are known to a few in 10,000, and each of the ten values feels that.
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 1_000**0.5 + 0.02 < 0.2


@pytest.mark.long
def test_the_maps_are_saved_and_work_on_another_device(monkeypatch):
    def simulator(theta):
        return (
            torch.cat([theta + 0.4 * torch.randn_like(theta), theta * torch.rand_like(theta)], 1)
            % 6
        )

    prior = uniform(0.1, 6)
    theta, x = prior.sample((1_000,)), simulator(torch.full((20, 1), 5.9))
    for steps in ("QUICK_STEPS", "FINAL_STEPS"):  # every operation passes through Python here
        monkeypatch.setattr(thresholds, steps, 3)
    with stand_in(monkeypatch), ignoring_warnings():
        inference = SABC(prior, device="cuda", **QUIET).append_simulations(theta, simulator(theta))
        found = inference.build_posterior().result(x)
        found.save("run.sabc")
        emulators = [each._state.answer.emulator for each in (found, Result.load("run.sabc"))]
        free = torch.linspace(5, 6, 20)[:, None]
        before, after = (each.log_density(free, x) for each in emulators)
    assert len(emulators[1].factors[0].alignment.maps) == 2
    assert torch.equal(before, after)


def seams_of(theta, values):
    steps = torch.zeros(1, dtype=torch.float64)
    columns = have_meeting_ends(values, steps).nonzero()[:, 0].tolist()
    return find_seams(pad(theta, (0, 1), value=1.0), values[:, None], steps, columns)


@given(st.floats(1e-3, 1e3), st.floats(-5, 5), st.floats(0, 1), st.sampled_from([-2, -1, 1, 3]))
def test_any_period_and_any_place_of_the_seam_is_found(period, start, phase, turns):
    generator = torch.Generator().manual_seed(0)
    theta = torch.rand(1_000, 3, generator=generator, dtype=torch.float64)
    noise = 0.05 * torch.randn(1_000, generator=generator, dtype=torch.float64)
    values = period * (start + (turns * theta[:, 0] + phase + noise) % 1)
    seam, predictors = seams_of(theta, values[:, None])[0], pad(theta, (0, 1), value=1.0)
    differences = seam(predictors, values)[0]
    assert (differences / period - noise).abs().max() < 0.03
    assert torch.allclose(seam.inverse(predictors, differences), values)


WITH_EDGES = {
    "two moving edges": lambda a, b: 10 * a + 5 * b * torch.rand_like(a),
    "a delay": lambda a, b: 10 * a + (3 * b).exp() * torch.empty_like(a).exponential_(),
    "a logarithmic limit": lambda a, b: (4 * a).exp() * torch.rand_like(a),
}
WITHOUT = {
    "normal": lambda a, b: a + b * torch.randn_like(a),
    "curved": lambda a, b: (4 * a - 2) ** 2 + 0.1 * torch.randn_like(a),
    "folded": lambda a, b: (4 * a - 2).abs() + 0.01 * torch.randn_like(a),
    "clipped": lambda a, b: (a + 0.3 * torch.randn_like(a)).clamp(0, 1),
    "exponential": lambda a, b: torch.empty_like(a).exponential_() / (a + 0.1),
    "sine": lambda a, b: (math.tau * a + 0.3 * torch.randn_like(a)).sin(),
    "uniform noise": lambda a, b: torch.rand_like(a),
}


@pytest.mark.parametrize("name", WITH_EDGES)
def test_the_map_of_a_support_has_its_inverse_and_its_jacobian(name):
    theta = torch.rand(3_000, 2, dtype=torch.float64)
    values, predictors = WITH_EDGES[name](*theta.T), pad(theta, (0, 1), value=1.0)
    support = find_support(predictors, values[:, None], 0)
    mapped, log_slope = support(predictors, values.requires_grad_())
    (slope,) = torch.autograd.grad(mapped.sum(), values)
    is_exact = torch.isclose(support.inverse(predictors, mapped), values)
    is_exact &= torch.isclose(slope.abs().log(), log_slope)
    assert is_exact.double().mean() > 0.99  # all but those within the blur of an edge


@pytest.mark.parametrize("name", WITHOUT)
def test_other_data_are_left_as_they_are(name):
    theta = torch.rand(3_000, 2, dtype=torch.float64)
    values = WITHOUT[name](*theta.T)[:, None]
    assert not seams_of(theta, values)
    assert find_support(pad(theta, (0, 1), value=1.0), values, 0) is None


def test_appended_rows_give_one_emulator_for_similar_numbers_of_trials():
    def draw(theta):
        return theta + torch.randn_like(theta)

    posterior = inference_for(uniform(-2, 2), draw, 1, False, budget=20_000).build_posterior()
    one, sixty, eighty = (posterior.result(even_noise(count)[:, None]) for count in (1, 60, 80))
    assert sixty._state.answer.emulator is eighty._state.answer.emulator
    assert sixty._state.answer.emulator is not one._state.answer.emulator
    assert_right(eighty.sample((10_000,)), 0.0, 80**-0.5)
