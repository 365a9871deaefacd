"""Posterior predictions, missing values given the observed ones, and their figures."""

import doctest
import math
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import PRIOR, Counted, assert_right, noisy, result, sabc
from hypothesis import given
from hypothesis import strategies as st

from sbi_sabc import SABC, Result, SABCWarning
from sbi_sabc.prediction.calibration import is_calibrated
from sbi_sabc.prediction.imputer import Imputer
from sbi_sabc.prediction.linear import ForwardSelection
from sbi_sabc.priors.prior import Prior
from sbi_sabc.simulation.table import Table

NAN = math.nan
SMALL = {"num_simulations": 1_000}
DAYS = pd.date_range("2020-03-01", periods=8, name="date")


def rows_of(simulator, count):
    theta = PRIOR.sample((count,))
    return Table.of(theta, simulator(theta), theta[:, :0], 0, torch.default_generator)


def imputer_of(simulator, missing, count=4_000):
    return Imputer(rows_of(simulator, count), Prior(PRIOR).space, missing, torch.default_generator)


def hidden_autoregression(theta, steps=20):
    """(n, steps, 2): a noisy reading and the state. θ sets the memory and the noise."""
    memory, noise = 0.75 + theta[:, 0] / 12, 0.7 + theta[:, 1] / 8
    state, course = torch.randn(len(theta)), []
    for _ in range(steps):
        course.append(torch.stack([state + noise * torch.randn(len(theta)), state], 1))
        state = memory * state + (1 - memory**2).sqrt() * torch.randn(len(theta))
    return torch.stack(course, 1)


@pytest.mark.long
@pytest.mark.parametrize("task", ["forecast", "gap", "hidden state"])
def test_missing_values_of_a_series_follow_the_exact_conditional(task):
    channels = 2 if task == "hidden state" else 1
    missing = torch.zeros(20, channels, dtype=torch.bool)
    missing[{"forecast": np.s_[15:], "gap": np.s_[8:13], "hidden state": np.s_[:, 1]}[task]] = True
    imputer = imputer_of(lambda theta: hidden_autoregression(theta)[..., :channels], missing)

    theta = torch.tensor([[1.2, -0.8]])  # a memory of 0.85, and noise of 0.6
    x = hidden_autoregression(theta)[..., :channels]
    states = 0.85 ** (torch.arange(20)[:, None] - torch.arange(20)).abs()
    covariance = torch.kron(states, torch.ones(channels, channels))
    covariance[::channels, ::channels] += 0.6**2 * torch.eye(20)
    gone, seen = missing.flatten(), ~missing.flatten()
    gain = covariance[gone][:, seen] @ covariance[seen][:, seen].inverse()
    left = covariance[gone][:, gone] - gain @ covariance[seen][:, gone]

    copies = x.where(~missing, NAN).expand(2_000, -1, -1)
    drawn = imputer.fill(theta.expand(2_000, -1), copies, torch.default_generator)[:, missing]
    mean = gain @ x.flatten()[seen]
    assert_right(drawn, mean, left.diagonal().sqrt())
    assert_right(drawn.sum(1), mean.sum(), left.sum().sqrt())


def test_counts_stay_whole_and_constants_stay_constant():
    def simulator(theta):
        rate = (2 + theta[:, :1] / 4 + 0.5 * torch.randn(len(theta), 1)).exp()
        return torch.cat([rate, torch.poisson(rate), torch.full_like(rate, 0.25)], 1)

    imputer = imputer_of(simulator, torch.tensor([False, True, True]))
    copies = torch.tensor([[9.0, NAN, NAN]]).expand(4_000, -1)
    _, counts, constant = imputer.fill(torch.zeros(4_000, 2), copies, torch.default_generator).T
    assert (counts % 1 == 0).all() and (constant == 0.25).all()
    assert_right(counts, 9, 3)


@pytest.mark.parametrize(("noise", "passes"), [(0.1, True), (0.04, False), (0.25, False)])
def test_the_calibration_test_fails_draws_that_are_too_wide_or_too_narrow(noise, passes):
    missing = torch.tensor([False, True])
    imputer = imputer_of(noisy, missing, 1_000)
    held = rows_of(lambda theta: theta + noise * torch.randn_like(theta), 200)
    assert is_calibrated(imputer, held, missing, torch.default_generator) == passes


@given(st.integers(0, 10**6))
def test_forward_selection_finds_the_columns_that_matter(seed):
    generator = torch.Generator().manual_seed(seed)
    design = torch.randn(500, 20, generator=generator)
    first, second, barred = (1 + torch.randperm(19, generator=generator)[:3]).tolist()
    design[:, 0] = 3 * design[:, first] - design[:, second] + 0.1 * design[:, barred]
    candidates = ~torch.isin(torch.arange(20), torch.tensor([0, barred]))
    found = ForwardSelection(design).fit(0, candidates, 5)
    assert found.columns[:2].tolist() == [first, second] and barred not in found.columns
    assert found.sd == pytest.approx(0.1, rel=5 / 1_000**0.5)


def shared_noise(theta):
    return noisy(theta).repeat(1, 2) + 0.03 * torch.randn(len(theta), 4)


@pytest.fixture(scope="module")
def with_gap():
    simulator = Counted(shared_noise)
    return result(simulator, x=[0.5, 0, NAN, 0], num_simulations=3_000), simulator


def test_imputing_conditions_on_the_observed_values_and_spends_nothing(with_gap, tmp_path):
    found, simulator = with_gap
    spent, state = simulator.rows, torch.get_rng_state()
    copies = found.impute(4_000, seed=0)
    assert simulator.rows == spent and torch.equal(torch.get_rng_state(), state)
    assert (copies[:, [0, 1, 3]] == torch.tensor([0.5, 0, 0])).all()
    assert_right(copies[:, 2], 0.5, 0.03 * 2**0.5)
    found.save(tmp_path / "run.sabc")
    assert torch.equal(Result.load(tmp_path / "run.sabc").impute(4_000, seed=0), copies)


def test_predictions_come_from_the_simulator_or_else_from_an_emulator(with_gap):
    found, simulator = with_gap
    spent, state = simulator.rows, torch.get_rng_state()
    simulated = found.predict(4_000, seed=0)
    assert simulator.rows == spent + 4_000 and torch.equal(torch.get_rng_state(), state)
    emulated = pickle.loads(pickle.dumps(found)).predict(4_000, seed=0)
    for x in (simulated, emulated):
        assert_right(x - found.sample((4_000,), seed=0).repeat(1, 2), 0, math.hypot(0.1, 0.03))
        assert_right(x[:, 0] - x[:, 2], 0, 0.03 * 2**0.5)


def test_another_simulator_gets_the_same_parameters(with_gap):
    found, _ = with_gap
    course = found.predict(50, simulator=lambda t: {"level": t[:, :1].repeat(1, 7)}, seed=3)
    assert torch.equal(course["level"], found.sample((50,), seed=3)[:, :1].repeat(1, 7))


def test_own_statistics_show_a_misfit_that_no_single_value_shows(with_gap):
    def statistics(x):
        return {"repeat": x[:, 1] - x[:, 3], "mean": x.nanmean(1)}

    found, _ = with_gap
    assert found.check(statistics, seed=0).names == []
    x_o = torch.tensor([0.5, 0.15, NAN, -0.15])  # the two readings should differ by some 0.04
    assert Result(found._state, found._prior, found._setup, x_o).check(statistics).names == [
        "repeat"
    ]


def test_bad_requests_are_refused(with_gap):
    found, _ = with_gap
    for call, words in (
        (lambda: found.predict(0), "n must be"),
        (lambda: found.impute(2.5), "n must be"),
        (lambda: found.check(lambda x: x.mean(1)), "nanmean"),
        (lambda: found.check(lambda x: x.nanmean()), "for each of the"),
        (found.plot_residuals, "at least 16 values"),
        (lambda: found.predict(5, conditions=[1.0]), "has no conditions"),
        (lambda: found.plot_predictive(torch.zeros(30, 2)), r"shape \(n, 4\)"),
        (lambda: found.plot_predictive(times=[1, 2]), "4 entries"),
    ):
        with pytest.raises(ValueError, match=words):
            call()
    state = replace(found._state, table=found._state.table.without_data())
    with pytest.raises(ValueError, match="no raw simulations"):
        Result(state, None).impute(5)


def test_arviz_checks_predictions_without_new_simulations(with_gap):
    import arviz
    import matplotlib.pyplot as plt

    found, simulator = with_gap
    spent, exported = simulator.rows, found.to_arviz(500, seed=0)
    assert simulator.rows == spent
    assert exported.prior["theta[0]"].std() > 1 > 5 * exported.posterior["theta[0]"].std()
    assert abs(exported.posterior_predictive["x"][..., 0].mean() - 0.5) < 0.1
    plt.close(arviz.plot_ppc(exported).figure)
    own = found.predict(30)
    assert (found.to_arviz(30, predictions=own).posterior_predictive["x"][0] == own.numpy()).all()


def test_appended_rows_alone_give_predictions():
    theta = PRIOR.sample((1_000,))
    inference = SABC(PRIOR, seed=0, show_progress_bars=False)
    found = inference.append_simulations(theta, noisy(theta)).build_posterior().result([1.0, 0.0])
    assert_right(found.predict(4_000), [1, 0], 0.1 * 2**0.5)


@pytest.mark.long
def test_labelled_series_keep_their_labels_in_draws_figures_and_arviz():
    def simulator(theta):
        columns = np.asarray(theta) * np.linspace(1, 2, 8)[:, None] + 0.2 * np.random.randn(8, 2)
        return pd.DataFrame(columns, DAYS, ["prey", "predator"])

    observed = simulator([1.0, -1.0])[["predator", "prey"]]
    observed.loc[DAYS[6:], "prey"] = NAN
    found = result(simulator, x=observed, **SMALL)
    copies = found.impute(40)
    assert copies.loc[7].where(observed.notna())[["predator", "prey"]].equals(observed)
    assert (copies["prey"] > 0).all() and (found.predict(3)["predator"] < 0).all()
    axes = found.plot_predictive(copies).axes
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in axes] == [
        ("date", "prey"),
        ("date", "predator"),
    ]
    assert (found.to_arviz(10).posterior_predictive["prey"]["date"] == DAYS).all()


@pytest.mark.long
def test_trials_keep_their_places_though_the_run_dropped_some():
    trials = noisy(torch.zeros(6, 2))
    trials[1], trials[4, 0] = NAN, NAN
    found = result(x=trials, num_simulations=2_000)
    copies, seen = found.impute(2_000), trials.isfinite()
    assert (copies[:, seen] == trials[seen]).all() and found.predict(3).shape == (3, 6, 2)
    sd = 0.1 * (1 + 1 / seen.sum(0)).sqrt()
    assert_right(copies[:, 1], trials.nanmean(0), sd)
    assert [ax.get_xlabel() for ax in found.plot_predictive().axes] == ["x[0]", "x[1]"]
    with pytest.warns(SABCWarning, match="lacks the trials"):
        assert pickle.loads(pickle.dumps(found)).impute(2).shape == (2, 5, 2)


@pytest.mark.long
def test_predictions_under_other_conditions():
    def simulator(theta, conditions):
        return theta[:, 0] + theta[:, 1] * conditions["dose"] + 0.1 * torch.randn(len(theta))

    doses = {"dose": torch.linspace(0, 1, 10)}
    posterior = sabc(simulator, num_simulations=2_000).build_posterior()
    found = posterior.result(simulator(torch.ones(10, 2), doses), conditions=doses)
    theta, new = found.sample((2_000,), seed=0), torch.tensor([0.25, 0.75])
    loaded = pickle.loads(pickle.dumps(found))
    for source in (found, loaded):
        x = source.predict(2_000, conditions={"dose": new}, seed=0)
        assert_right(x - theta[:, :1] - theta[:, 1:] * new)
    with pytest.warns(SABCWarning, match="extrapolates"):
        loaded.predict(5, conditions={"dose": [3.0]})
    assert [ax.get_xlabel() for ax in found.plot_predictive().axes] == ["dose"]


@pytest.mark.parametrize("kind", ["sample", "image"])
def test_samples_and_images_are_drawn_as_such(kind):
    def simulator(theta):
        ramp = (torch.arange(64) // 8 + torch.arange(64) % 8) / 4 * (kind == "image")
        x = theta[:, :1] + theta[:, 1:] * ramp + torch.randn(len(theta), 64)
        return x.view(-1, 8, 8) if kind == "image" else x

    with warnings.catch_warnings(action="ignore", category=SABCWarning):  # the budget is tiny
        found = result(simulator, x=simulator(torch.ones(1, 2))[0], num_simulations=400)
    assert len(found.plot_residuals().axes[0].lines[0].get_ydata()) == 64
    first = found.plot_predictive().axes[0]
    assert (len(first.images), first.get_ylabel()) == (
        (1, "") if kind == "image" else (0, "share in each bin")
    )


def test_the_example_on_result_runs():
    (example,) = doctest.DocTestFinder(recurse=False).find(Result)
    assert example.examples and doctest.DocTestRunner().run(example).failed == 0
