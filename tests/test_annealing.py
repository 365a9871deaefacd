import math
from unittest.mock import patch

import numpy as np
import pytest
import torch
from helpers import result
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from sbi_sabc.annealing import schedule
from sbi_sabc.annealing.energy import Energy
from sbi_sabc.annealing.metropolis import Metropolis, Population, Target
from sbi_sabc.annealing.moves import MOVES, Randomness
from sbi_sabc.annealing.sweep import Ensemble, resample, update
from sbi_sabc.tasks.problems import get_problem


def test_energies_are_uniform_under_the_prior():
    energy = Energy.from_prior(torch.randn(3, 20_000).abs() * torch.tensor([[1e-5], [1], [1e5]]))
    fresh = energy(torch.randn(3, 5_000).abs() * torch.tensor([[1e-5], [1], [1e5]]))
    assert all(stats.kstest(row, "uniform").pvalue > 1e-3 for row in fresh)


def test_ties_share_an_energy_and_a_match_has_none():
    energy = Energy.from_prior(torch.tensor([[0.0, 0, 1, 1, 1, 1, 2, 2, 4]]))
    found = energy(torch.tensor([[0.0, 1, 2, 4, 6, 100]]))
    assert found[0].tolist() == pytest.approx([0, 0.3, 0.7, 0.9, 1, 1], abs=1e-5)
    assert energy(torch.tensor([[math.nan, math.inf]])).isnan().all()


@given(st.integers(0, 10**6), st.sampled_from([0, 1, 1e4]), st.floats(-10, 10), st.booleans())
def test_the_table_agrees_with_the_search(seed, shift, log_scale, ties):
    values = torch.rand(2, 2_000, generator=torch.Generator().manual_seed(seed))
    values = ((values * 8).round() if ties else values).add(shift) * 10**log_scale
    energy, ordered = Energy.from_prior(values), values.sort(1).values
    found, exact = energy(ordered), energy.exact(ordered)
    assert ((found - exact).abs() <= 0.05 * exact + 0.0021).all()
    assert (found.diff() >= -1e-3).all() and found.min() >= -1e-5 and found.max() <= 1 + 1e-3


@given(st.floats(1e-9, 1), st.floats(0.01, 100))
def test_the_single_temperature_solves_its_equation(mean, speed):
    epsilon = 1 / schedule.single(np.array([mean / 2, 1.5 * mean]), speed)[0]
    assert epsilon**2 + speed * epsilon**1.5 == pytest.approx(mean**2, rel=1e-8)


def test_multi_matches_the_formula_written_out():
    u, n, catalan = np.array([0.3, 0.05, 0.12]), 3, 14
    for own, beta in zip(u, schedule.multi(u, 2.0), strict=True):
        rest = optimize.brentq(lambda b, own=own: 1 / b - 1 / math.expm1(b) - own, 1e-3, 500)
        drive = (1 + ((u / own) ** (n / 2)).sum()) / (own ** (1 + n / 2) * (u / own).prod())
        assert beta == pytest.approx(rest + 2.0 * drive / (catalan * (n + 1)), rel=1e-6)


@given(st.integers(1, 600), st.integers(0, 10**6), st.sampled_from(list(schedule.SCHEDULES)))
def test_schedules_stay_finite_for_any_number_of_statistics(k, seed, name):
    energies = np.random.default_rng(seed).choice([0, 1e-9, 1e-3, 0.2, 0.5, 0.9], k)
    beta = schedule.SCHEDULES[name](energies, 1.0)
    assert np.isfinite(beta.astype(np.float32)).all() and (beta >= 0).all()


def _stationary(move, metropolis=Metropolis, sweeps=60):
    """Prior N(0, 1)², and an energy that is linear in |θ_0|², so the target is normal too."""
    energy = Energy.from_prior(torch.linspace(1e-3, 50, 50_000)[None])
    target = Target(lambda t: -t.square().sum(1) / 2, lambda t: t[:, :1].T.square().contiguous())
    theta = torch.randn(2, 8_000) * torch.tensor([[0.5], [1]])
    distances = target.distances(theta.T)
    population = Population(theta, target.log_prior(theta.T), distances, energy(distances))
    rng, beta = Randomness(0, "cpu"), torch.tensor([75.0], dtype=torch.float64)
    for _ in range(sweeps):
        state = Ensemble(population, energy, beta)
        population, _ = update(state, target, MOVES[move], rng, 10**9, metropolis)
    assert (population.theta != theta).float().mean() > 0.99
    return min(
        stats.kstest(z, "norm").pvalue for z in population.theta / torch.tensor([[0.5], [1]])
    )


@pytest.mark.parametrize("move", list(MOVES))
def test_every_move_leaves_the_target_unchanged(move):
    assert _stationary(move) > 1e-3


def test_that_check_notices_a_missing_hastings_factor(monkeypatch):
    monkeypatch.setitem(MOVES, "wrong", lambda *args: (MOVES["stretch"](*args)[0], None))
    assert _stationary("wrong") < 1e-6


def test_the_compiled_step_leaves_the_target_unchanged():
    fused = pytest.importorskip("sbi_sabc.annealing.fused")
    assert _stationary("differential_evolution", fused.FusedMetropolis) > 1e-3


@pytest.mark.parametrize("count", [99_999, 100_000])
def test_the_compiled_steps_own_numbers_are_uniform_and_independent(count):
    fused, rng = pytest.importorskip("sbi_sabc.annealing.fused"), Randomness(0, "cpu")
    first, second = (np.exp(fused._log_uniform(count, rng)) for _ in range(2))
    assert len(first) == count and stats.kstest(first, "uniform").pvalue > 1e-3
    for a, b in ((first, second), (first[1:], first[:-1])):
        assert stats.chisquare(np.histogram2d(a, b, 20)[0].ravel()).pvalue > 1e-3


def _with_torchs_numbers():
    def log_uniform(count, rng):
        return torch.empty(count).uniform_(1e-30, 1, generator=rng.device).log_().numpy()

    return patch("sbi_sabc.annealing.fused._log_uniform", log_uniform)


def _both_steps(size, k, dtype, move, is_box, budget, seed):
    from sbi_sabc.annealing.fused import FusedMetropolis

    def distances(theta):  # with a region of failures
        rho = (theta[:, :1].T - torch.linspace(-1, 1, k)[:, None]).abs().float()
        return rho.where(theta[:, 1] < 0.9, math.nan).contiguous()

    def log_prior(theta):
        inside = (theta.abs() <= 1).all(1)
        return (theta.square().sum(1) * (not is_box)).neg().where(inside, -math.inf)

    box = torch.tensor([[-1.0] * 3, [1.0] * 3], dtype=dtype) if is_box else None
    theta = torch.rand(3, size, dtype=dtype, generator=torch.Generator().manual_seed(seed)) - 0.5
    energy, rho = Energy.from_prior(torch.linspace(0, 2, 999).repeat(k, 1)), distances(theta.T)
    population = Population(theta, log_prior(theta.T), rho, energy(rho))
    state = Ensemble(population, energy, torch.linspace(1, 9, k).double())
    target = Target(log_prior, distances, box)
    with _with_torchs_numbers():
        return [
            update(state, target, MOVES[move], Randomness(seed, "cpu"), budget, kind)
            for kind in (Metropolis, FusedMetropolis)
        ]


@given(
    st.integers(8, 301),
    st.integers(1, 5),
    st.sampled_from([torch.float32, torch.float64]),
    st.sampled_from(list(MOVES)),
    st.booleans(),
    st.sampled_from([3, 10**9]),
    st.integers(0, 10**6),
)
def test_the_compiled_step_is_the_torch_one(size, k, dtype, move, is_box, budget, seed):
    pytest.importorskip("numba")
    (plain, told), (fused, tells) = _both_steps(size, k, dtype, move, is_box, budget, seed)
    torch.testing.assert_close(fused.fields(), plain.fields(), rtol=0, atol=0)
    assert tells[:2] == told[:2] and told.accepted + told.failed <= budget
    np.testing.assert_allclose(tells[2:], told[2:], rtol=1e-5)


def test_the_compiled_step_is_the_same_on_several_threads(monkeypatch):
    fused = pytest.importorskip("sbi_sabc.annealing.fused")
    monkeypatch.setattr(fused, "_NUMBERS_PER_THREAD", 10)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    (plain, told), (shared, tells) = _both_steps(2_000, 2, torch.float32, "stretch", True, 10**9, 0)
    assert torch.equal(shared.theta, plain.theta) and tells[:2] == told[:2] and min(told[:2]) > 0


def test_a_run_is_the_same_with_the_compiled_step(monkeypatch):
    fused, calls = pytest.importorskip("sbi_sabc.annealing.fused"), []
    monkeypatch.setattr(fused, "_means", lambda values: calls.append(1) or values.mean(1))
    plain = result(refine=False)
    assert not calls
    monkeypatch.setattr("sbi_sabc.thresholds.COMPILED_UPDATES", 0)
    with _with_torchs_numbers():
        assert torch.equal(result(refine=False).particles, plain.particles) and calls


def test_resampling_tilts_by_energy_and_moves_all_fields_together():
    u = torch.rand(1, 100_000)
    new = resample(Population(2 * u, 3 * u[0], 4 * u, u), 100_000, 1.0, Randomness(0, "cpu"))
    assert float(new.energies.mean()) == pytest.approx(1 / 2 - 1 / math.expm1(2), abs=0.005)
    assert torch.equal(new.theta, 2 * new.energies) and torch.equal(new.distances, 4 * new.energies)
    assert torch.equal(new.log_prior, 3 * new.energies[0])


@pytest.mark.parametrize("temperatures", ["single", "multi"])
def test_the_papers_algorithm_finds_both_moons(temperatures):
    problem = get_problem("two_moons")
    options = {"num_particles": 2_000, "num_simulations": 1_500_000, "temperatures": temperatures}
    found = result(problem.task.simulator, problem.task.prior, problem.x, refine=False, **options)
    own, exact = found.particles, problem.reference()
    assert float((own.sum(1) > 0).float().mean()) == pytest.approx(0.5, abs=0.12)
    for fold in (lambda t: t.sum(1).abs(), lambda t: t[:, 0] - t[:, 1]):
        assert stats.ks_2samp(fold(own), fold(exact)).statistic < 0.08
    assert found.history.energies.shape == (found.num_sweeps + 1, 2)


def test_multi_beats_single_among_distractors():
    problem = get_problem("distractors")
    options = {"refine": False, "statistics": "identity", "num_simulations": 1_000_000}
    errors = {}
    for name in ("single", "multi"):
        found = result(
            problem.task.simulator, problem.task.prior, problem.x, temperatures=name, **options
        )
        errors[name] = stats.ks_2samp(found.particles[:, 0], problem.reference()[:, 0]).statistic
    assert errors["multi"] < 0.12 and errors["multi"] < errors["single"] / 1.5


@pytest.mark.parametrize("temperatures", ["single", "multi"])
def test_hundreds_of_statistics_anneal(temperatures):
    def simulator(theta):
        return theta.repeat(1, 150) + 0.1 * torch.randn(len(theta), 300)

    options = {"refine": False, "statistics": "identity", "temperatures": temperatures}
    found = result(simulator, x=torch.zeros(300), num_simulations=15_000, **options)
    assert found.temperatures.isfinite().all() and (found.particles.std(0) < 0.15).all()
