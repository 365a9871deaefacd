"""The autoregressive emulator, and the tests of an emulator against the simulator."""

import json
import math
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from helpers import PRIOR, Counted, assert_right, exact_moments, result
from hypothesis import given
from hypothesis import strategies as st

from sbi_sabc import Result, SABCWarning
from sbi_sabc.benchmark.raw_problems import RAW_PROBLEMS
from sbi_sabc.diagnostics.verdict import Verdict
from sbi_sabc.emulation.emulator import TrainingSet
from sbi_sabc.emulation.law import AUTOREGRESSIVE, Family
from sbi_sabc.emulation.realism import mismatch, unexplained
from sbi_sabc.emulation.scalar_law import ScalarLaw, first_outputs
from sbi_sabc.emulation.selection import Candidate
from sbi_sabc.emulation.training import TrainingBudget
from sbi_sabc.emulation.views import ColumnView
from sbi_sabc.priors.prior import Prior
from sbi_sabc.simulation.table import Table
from sbi_sabc.statistics.structure import Structure

OLD = Path(__file__).parent / "data" / "version_2"
LINEAR = Family("normal", 1, False, math.inf)


@given(st.integers(0, 10**6))
def test_a_scalar_law_is_normalised_and_draws_from_itself(seed):
    generator = torch.Generator().manual_seed(seed)
    outputs = torch.tensor(first_outputs(1))[:, None]
    outputs = outputs + 0.5 * torch.randn(outputs.shape, generator=generator)
    edges = torch.linspace(-4, 4, 4_001)
    law = ScalarLaw(outputs.expand(-1, 4_000), torch.ones(1, 4_000, dtype=torch.bool))
    density = law.log_density((edges[1:] + edges[:-1]) / 2)
    ends = [edges.new_full((4_000,), end) for end in (-1e5, -4, 4, 1e5)]
    within, whole = (float(law.log_mass(ends[i], ends[-1 - i], density)[0].exp()) for i in (1, 0))
    atom = float(law.log_atom(torch.zeros(4_000, dtype=torch.long))[0].exp())
    assert whole + atom == pytest.approx(1, abs=1e-3)
    assert float(density.exp().sum()) / 500 == pytest.approx(within, abs=2e-3)
    values, atoms = law.sample(generator)
    below = float(law.log_mass(ends[0], ends[0] * 0, density)[0].exp())
    assert float(((values < 0) & (atoms < 0)).float().mean()) == pytest.approx(below, abs=0.032)


def table_of(simulator, theta):
    return Table.of(theta, simulator(theta), theta[:, :0], 0, torch.default_generator)


def emulator_of(rows, family, steps=150):
    used = torch.ones(rows.data.shape[1], dtype=torch.bool)
    training_set = TrainingSet(rows, Prior(PRIOR).space, rows.data[:1], rows.offsets[:1], "cpu")
    view, budget = ColumnView(Structure(), used, used[None]), TrainingBudget(3, steps, 128)
    return training_set.learn(view, [family], budget, torch.default_generator)[0]


@pytest.mark.parametrize(
    ("noise", "is_like"),
    [
        (lambda z: z, True),
        (lambda z: z.exp(), False),
        (lambda z: z + z.roll(1, 1), False),
        (lambda z: z * z[:, :1].sigmoid(), False),
    ],
    ids=["normal", "skewed", "correlated", "volatile"],
)
def test_an_emulator_is_told_from_a_simulator_only_if_they_differ(noise, is_like):
    rows = table_of(
        lambda t: t.repeat(1, 3) + 0.5 * noise(torch.randn(len(t), 6)), PRIOR.sample((4_000,))
    )
    assert (mismatch(emulator_of(rows, LINEAR), rows, torch.default_generator) == 0) == is_like


@pytest.mark.parametrize(("ripple", "least", "most"), [(0.0, 0, 0.03), (0.3, 0.3, 1)])
def test_repeats_show_an_error_that_passes_for_noise(ripple, least, most):
    def simulator(theta):
        return theta + ripple * (200 * theta).sin() + 0.1 * torch.randn_like(theta)

    emulator = emulator_of(table_of(simulator, PRIOR.sample((2_000,))), LINEAR)
    repeated = table_of(simulator, PRIOR.sample((50,)).repeat_interleave(2, 0))
    assert least <= unexplained(emulator, repeated, torch.default_generator) <= most


def test_an_autoregressive_emulator_draws_counts_codes_and_their_memory():
    def simulator(theta):
        time = torch.empty(len(theta), 1).exponential_() + theta[:, :1].sigmoid()
        counts = torch.poisson(3 * time.expand(-1, 3))
        return torch.cat([time.where(time < 2, -999), counts], 1)

    rows = table_of(simulator, PRIOR.sample((4_000,)))
    drawn = emulator_of(rows, AUTOREGRESSIVE).generate(
        rows.free, rows.data, torch.default_generator
    )
    real, own = (
        [(x[:, 0] == -999).float().mean(), x[:, 2:].T.corrcoef()[0, 1]] for x in (rows.data, drawn)
    )
    torch.testing.assert_close(own, real, atol=0.05, rtol=0)
    assert (drawn[:, 1:] % 1 == 0).all() and drawn[:, 1:].min() == 0


def test_the_verdict_has_four_states():
    state = (found := result(num_simulations=1_000))._state

    def verdict(**changes):
        answer = replace(state.answer, emulation=replace(state.answer.emulation, **changes))
        return Verdict(replace(state, answer=answer), found.misfit)

    for changes in ({}, {"is_summarised": True}, {"mismatch": 0.2}):
        assert verdict(**changes).sentence.startswith("Means are good to")
        assert not verdict(**changes).warnings
    for changes in ({"unexplained": 0.3}, {"mismatch": 0.6}):
        assert "unsettled" in verdict(**changes).warnings[0]
    assert "may be too wide" in verdict(lost=float("nan")).warnings[0]
    with pytest.warns(SABCWarning, match="does not fit: "):
        result(x=[50.0, 50.0], num_simulations=500)


def test_a_coarse_emulator_does_not_blame_the_model_alone(monkeypatch):
    monkeypatch.setattr("sbi_sabc.stages.check.unexplained", lambda *rows: 0.5)
    with pytest.warns(SABCWarning, match="does not fit, or the run is unsettled"):
        result(x=[4.0, 4.0], num_simulations=500).save("result.sabc")
    assert "Raise num_simulations" in Result.load("result.sabc").verdict
    # No budget explains a value that lies far beyond every simulation.
    with pytest.warns(SABCWarning, match="does not fit: "):
        result(x=[50.0, 50.0], num_simulations=500)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("deadline", marks=pytest.mark.long),
        pytest.param("contagion", marks=pytest.mark.long),
    ],
)
def test_edges_codes_and_memory_give_the_exact_posterior(name):
    problem = RAW_PROBLEMS[name]
    x = problem.observation(1)
    found, exact = (
        result(problem.simulator, problem.prior, x, num_simulations=2_000),
        problem.reference(x),
    )
    assert_right(found.sample((10_000,)), exact.mean(0), exact.std(0))
    assert "autoregressive" in found.adjustment


@pytest.mark.long
def test_a_checkpoint_whose_emulator_is_retired_resumes():
    def series(theta):
        values = [torch.zeros(len(theta))]
        for _ in range(50):
            noise = (0.3 * theta[:, 1]).exp() * torch.randn(len(theta))
            values.append(0.45 * theta[:, 0] * values[-1] + noise)
        return torch.stack(values[1:], 1)

    Path("run.sabc").write_bytes((OLD / "series_at_drawing.sabc").read_bytes())
    x = json.loads((OLD / "expected_pickles.json").read_text())["trainer_series.pkl"]["x"]
    x, theta = torch.tensor(x).flatten(), PRIOR.sample((100_000,))
    found = result(simulator := Counted(series), x=x, num_simulations=8_000, checkpoint="run.sabc")
    law = torch.distributions.Normal(
        0.45 * theta[:, :1] * torch.cat([x[:1] * 0, x[:-1]]), (0.3 * theta[:, 1:]).exp()
    )
    assert_right(found.sample((10_000,)), *exact_moments(theta, law.log_prob(x).sum(1)))
    assert simulator.rows < 7_000


def test_a_member_that_is_far_off_shows_in_the_error(monkeypatch):
    plain = Candidate.fitted

    def shaken(candidate):
        fitted = plain(candidate)
        fitted.emulator.factors[0].regression.network.last[0, :2, -1] += 1.5
        return fitted

    monkeypatch.setattr(Candidate, "fitted", shaken)
    with pytest.warns(SABCWarning, match="its error is large"):
        summary = result(num_simulations=2_000).summary()
    assert (summary["mean"].abs() < 2 * summary["error"]).all()
