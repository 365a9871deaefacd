"""Real priors, real tables, and the code around a call."""

import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest
import torch
from helpers import PRIOR, X_O, assert_right, noisy, result, sabc
from hypothesis import given, settings
from hypothesis import strategies as st
from sbi.utils import BoxUniform
from torch import distributions as td

from sbi_sabc import SABC, SABCWarning, compare
from sbi_sabc.problem.settings import Limits
from sbi_sabc.simulation.probe import Probing
from sbi_sabc.stages.notice import Notice

SMALL = {"num_simulations": 1_000}


def table(theta, x, prior=PRIOR, **options):
    return SABC(prior, seed=0, show_progress_bars=False, **options).append_simulations(theta, x)


def rows(n=500):
    torch.manual_seed(0)
    theta = PRIOR.sample((n,))
    return theta, noisy(theta)


def log_uniform(low, high):
    logs = torch.tensor([low, high]).log()
    return td.TransformedDistribution(td.Uniform(logs[:1], logs[1:]), td.ExpTransform())


@pytest.mark.parametrize(("low", "high", "x"), [(1e-20, 1.0, -15.0), (1e-30, 1e30, 25.0)])
def test_a_prior_over_many_decades(low, high, x):
    found = result(
        lambda t: t.log10() + 0.3 * torch.randn_like(t),
        log_uniform(low, high),
        x,
        num_simulations=3_000,
    )
    own = found.sample((5_000,))
    assert_right(own.log10(), x, 0.3)
    exact = td.LogNormal(x * 2.302585, 0.3 * 2.302585).log_prob(own[:, 0].double())
    assert abs(float((found.log_prob(own) - exact).mean())) < 0.05


def test_positive_parameters_without_a_prior():
    theta = log_uniform(1e-3, 1e3).sample((1_000,))
    own = table(theta, theta.log10() + 0.3 * torch.randn_like(theta), None).sample((5_000,), -1.0)
    assert_right(own.log10(), -1, 0.3)


def test_the_density_has_no_spike_at_a_bound():
    def simulator(theta):
        sums = torch.stack([theta.sum(1), theta[:, 0]], 1)
        return sums + torch.tensor([0.1, 0.5]) * torch.randn_like(sums)

    found, axis = result(simulator, num_simulations=2_000), torch.linspace(-2, 2, 41)
    grid = torch.cartesian_prod(axis, axis)
    log_prob = found.log_prob(grid)
    assert log_prob[(grid.abs() == 2).any(1)].max() < log_prob.max() - 3 and log_prob.max() < 1.5


class Custom:
    def __init__(self, draw, log_prob):
        self.sample, self.log_prob = draw, log_prob


def test_a_prior_is_checked_against_its_own_draws():
    normal = td.Independent(td.Normal(torch.zeros(3), 0.5), 1)
    with pytest.warns(SABCWarning, match="log_prob and its draws disagree"):
        SABC(Custom(normal.sample, lambda theta: 0 * theta[:, 0]))
    with pytest.warns(SABCWarning, match="obey a constraint"):
        SABC(Custom(lambda n: torch.nn.functional.normalize(normal.sample(n)), normal.log_prob))
    with pytest.raises(ValueError, match=r"constraint among the parameters \[0, 1, 2\]"):
        SABC(Custom(lambda n: (z := normal.sample(n)) - z.mean(1, keepdim=True), normal.log_prob))
    with warnings.catch_warnings(action="error", category=SABCWarning):
        SABC(Custom(normal.sample, lambda theta: normal.log_prob(theta) + 7))


def test_a_part_of_the_prior_without_rows_warns():
    theta = 2 * torch.rand(500, 2)
    with pytest.warns(SABCWarning, match="No appended rows cover"):
        table(theta, noisy(theta), None).build_posterior(prior=PRIOR).sample((1,), torch.ones(2))


def test_filtered_rows_and_unused_parameters_say_what_to_do():
    theta, x = rows(2_000)
    with pytest.warns(SABCWarning, match="filtered by their x") as notices:
        SABC(PRIOR).append_simulations(theta[x[:, 0] > 0], x[x[:, 0] > 0], proposal=PRIOR)
    assert "proposal=" not in str(notices[0].message)
    with pytest.raises(ValueError, match="draw from its prior there"):
        table(theta.where(theta < 1, torch.nan), x)


def test_discrete_data_may_repeat_by_chance():
    theta = PRIOR.sample((100,)).repeat_interleave(10, 0)
    with warnings.catch_warnings(action="error", category=SABCWarning):
        table(theta, torch.bernoulli(theta.sigmoid()))


def test_gaps_that_simulations_share_warn():
    def simulator(theta):
        return (x := noisy(theta)).where(x < 1, torch.nan)

    with pytest.warns(SABCWarning, match="gaps tell about θ"):
        result(simulator, x=[[0.9, 0.0], [torch.nan, 0.1], [0.95, 0.0]], **SMALL)


@pytest.mark.long
@settings(max_examples=4)
@given(st.integers(1, 20), st.randoms())
def test_shuffled_and_repeated_rows_give_the_same_posterior(times, random):
    theta, x = rows(150)
    order = torch.tensor(random.sample(range(150 * times), 150 * times)) % 150
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        own = table(theta[order], x[order]).sample((5_000,), X_O)
    assert any("copies" in str(notice.message) for notice in notices) == (times > 1)
    assert_right(own)


@pytest.mark.long
@settings(max_examples=4)
@given(st.integers(-12, 12), st.integers(-12, 12), st.booleans())
def test_units_and_monotone_maps_leave_the_posterior_as_it_is(power, x_power, is_bent):
    theta, x = rows()
    maps = [td.AffineTransform(0, 10.0**power)] + ([td.ExpTransform()] if is_bent else [])
    change = td.ComposeTransform(maps[::-1])
    prior = td.TransformedDistribution(PRIOR, change)
    with warnings.catch_warnings(action="ignore", category=SABCWarning):
        own = table(change(theta), x * 10.0**x_power, prior).sample((5_000,), X_O)
    assert_right(change.inv(own))


def labelled(values, labels, order):
    return pd.DataFrame(values.numpy(), columns=list(labels))[[labels[i] for i in order]]


ORDERS = st.permutations([0, 1])
AT = torch.tensor([[1.0, -1.0], [0.5, 0.0]])


@settings(max_examples=4)
@given(ORDERS, ORDERS, ORDERS, st.booleans())
@pytest.mark.long
def test_labels_match_at_every_door(first, second, third, has_simulator):
    def simulator(theta):
        return labelled(noisy(theta), "uv", second)

    theta, x = rows()
    options = SMALL | {"simulator": simulator} if has_simulator else {}
    inference = table(
        labelled(theta[:250], "ab", [0, 1]), labelled(x[:250], "uv", first), **options
    )
    inference.append_simulations(
        labelled(theta[250:], "ab", second), labelled(x[250:], "uv", third)
    )
    posterior, batch = inference.build_posterior(), labelled(AT, "uv", third)
    assert_right(posterior.sample_batched((500,), batch), AT)
    mode = labelled(AT[:1], "ab", first)
    assert posterior.log_prob(mode, batch.iloc[0]) > 2
    assert posterior.result(labelled(AT, "uv", first).iloc[0]).log_prob(mode) > 2


def test_compare_matches_labels_and_refuses_another_problems_folder():
    def simulator(theta):
        return {"v": noisy(theta[:, 0]), "u": noisy(theta[:, 1])}

    options = {"methods": "sabc", "num_samples": 300, "out": "out", "show_progress_bars": False}
    found = compare(PRIOR, simulator, {"u": -1.0, "v": 1.0}, 500, **options)
    assert_right(found.samples["sabc", 0], AT[0])
    other = BoxUniform(-torch.ones(2), torch.ones(2))
    for prior, function, cause in (
        (other, simulator, "prior"),
        (PRIOR, lambda t: 2 * t, "simulator"),
    ):
        with pytest.raises(ValueError, match=f"another {cause}"):
            compare(prior, function, [1.0, -1.0], 500, **options)


def test_the_callers_modes_change_nothing():
    plain = sabc(**SMALL).sample((50,), X_O)
    with torch.autocast("cpu"):
        assert torch.equal(sabc(**SMALL).sample((50,), X_O), plain)
    with torch.inference_mode():
        posterior = sabc(**SMALL).build_posterior().set_default_x(X_O)
        assert torch.equal(posterior.sample((50,)), plain)
    assert posterior.map().abs().max() < 0.1


def test_a_state_dict_restores_an_estimator_and_batches_have_gradients():
    theta, x = rows()
    first, second = table(theta, x).train(), table(theta, x + 1).train()
    second.load_state_dict(first.state_dict())
    assert torch.equal(second.log_prob(AT, AT[:1]), first.log_prob(AT, AT[:1]))
    posterior, at = table(theta, x).build_posterior(), (AT + 0.1).requires_grad_()
    posterior.log_prob_batched(at, AT, track_gradients=True).sum().backward()
    assert at.grad.flatten().tolist() == pytest.approx([-10] * 4, rel=0.3)
    with pytest.raises(TypeError, match="unexpected keyword"):
        posterior.log_prob_batched(at, AT, trak_gradients=True)


def test_simulations_keep_their_precision_and_any_name_is_exported():
    prior = td.Uniform(*torch.tensor([[2_460_000.0], [2_460_001.0]], dtype=torch.float64))
    found = result(noisy, prior, [2_460_000.5], parameter_names=["k/m"], **SMALL)
    theta, x, _ = found.simulations()
    assert min(len(theta.unique()), len(x.unique())) > 0.9 * len(theta)
    assert list(found.to_arviz(10).posterior) == ["k∕m"]


@pytest.mark.long
def test_workers_have_the_default_dtype_and_seed_what_a_simulator_imports(monkeypatch):
    Path("own_package").mkdir()
    Path("own_package/noise.py").write_text(
        "import numpy\nclass Source:\n    rng = numpy.random.default_rng(0)\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())

    def simulator(theta):
        from own_package.noise import Source

        assert torch.ones(1).dtype == torch.float64
        return torch.as_tensor(Source.rng.normal(size=(len(theta), 1)))

    torch.set_default_dtype(torch.float64)
    try:
        options = {"refine": False, "statistics": "identity", "num_workers": 2}
        x = result(simulator, x=[0.0], **SMALL | options).simulations()[1]
    finally:
        torch.set_default_dtype(torch.float32)
    assert len(x.unique()) > 0.99 * len(x)


@pytest.mark.parametrize("adjust, minutes", [(True, 2), (False, 10)])
def test_the_notice_tells_a_dear_call_from_a_dear_row(capsys, adjust, minutes):
    notice = Notice(Limits.checked(10**6, None, None), 1, sabc(adjust=adjust)._settings)
    notice.after_probe(Probing(None, None, None, row_seconds=0.003, call_seconds=0.6), workers=1)
    notice.after_step(rows=500, seconds=0.63)
    assert f"in about {minutes} minutes" in capsys.readouterr().err


LIMITS = """
import resource, psutil, pytest, torch
from helpers import *
limit = psutil.Process().memory_info().vms + 2**31
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
simulator, nested = Counted(), [1.0]
for _ in range(5_000):
    nested = [nested]
with open("foreign", "wb") as file:
    file.truncate(2**33)
posterior = sabc(simulator).build_posterior()
from sbi_sabc import Result
for call, cause in [
    (lambda: posterior.sample((5 * 10**8,), X_O), "Draw fewer"),
    (lambda: posterior.sample((10**12,), X_O), "Draw fewer"),
    (lambda: posterior.sample_batched((10,), torch.zeros(10**7, 2)), "Draw fewer"),
    (lambda: posterior.sample((1,), nested), "nested"),
    (lambda: Result.load("foreign"), "not a file of"),
    (lambda: SABC.load("foreign"), "did not write it"),
    (lambda: result(lambda t: noisy(t.repeat(1, 500_000)), x=torch.zeros(10**6)), "fewer"),
]:
    with pytest.raises((ValueError, MemoryError), match=cause):
        call()
assert not simulator.rows
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
@pytest.mark.long
def test_what_is_too_large_is_refused_at_once(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent))
    subprocess.run([sys.executable, "-c", LIMITS], check=True, timeout=120)
