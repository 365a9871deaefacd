"""Each site of a `PyroModel` has the meaning that Pyro gives it, or is refused by name."""

import doctest
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from helpers import assert_right, result
from pyro import poutine

from sbi_sabc import PyroModel
from sbi_sabc.priors import pyro_model

SHOWN = torch.tensor([True, False, True, False])
Y = torch.tensor([1.0, 50.0, 2.0, torch.nan])


def standard(name):
    return pyro.sample(name, dist.Normal(0.0, 1.0))


def test_the_example_runs():
    outcome = doctest.testmod(pyro_model)
    assert outcome.attempted and not outcome.failed


def test_an_observed_deterministic_site_gives_the_posterior():
    def model():
        a = standard("a")
        pyro.deterministic("y", a + 0.5 * torch.randn_like(a))

    wrapped = PyroModel(model, "y")
    found = result(wrapped.simulator, wrapped.prior, [1.0], num_simulations=1_500)
    assert_right(found.sample((5_000,)), 0.8, 0.2**0.5)


@pytest.mark.parametrize("record", [pyro.deterministic, lambda k, v: pyro.sample(k, dist.Delta(v))])
def test_recorded_values_keep_their_shape_and_are_no_parameters(record):
    def model():
        a = standard("a")
        with pyro.plate("items", 3):
            record("y", record("inner", a + standard("b")) * 2)

    wrapped, theta = PyroModel(model, "y"), torch.randn(5, 4)
    assert wrapped.prior.parameter_names == ["a", "b[0]", "b[1]", "b[2]"]
    torch.testing.assert_close(wrapped.simulator(theta), 2 * (theta[:, :1] + theta[:, 1:]))
    assert wrapped._sabc_likelihood is None


def under_a_handler(y=None):
    a = standard("a")
    with pyro.plate("items", 4), poutine.mask(mask=SHOWN):
        pyro.sample("y", dist.Normal(a, 1.0), obs=y)


def in_the_law(y=None):
    law = dist.Normal(standard("a")[..., None], torch.ones(4))
    pyro.sample("y", law.mask(SHOWN).to_event(1), obs=y)


def with_obs_mask(y=None):
    a = standard("a")
    with pyro.plate("items", 4):
        pyro.sample("y", dist.Normal(a, 1.0), obs=y, obs_mask=SHOWN)


@pytest.mark.parametrize("model", [under_a_handler, in_the_law, with_obs_mask])
def test_masked_values_count_for_nothing(model):
    wrapped = pickle.loads(pickle.dumps(PyroModel(model, "y", args=(Y,))))
    theta, x = torch.randn(9, 1), wrapped.observation({"y": Y})
    assert wrapped.prior.parameter_names == ["a"] and wrapped._batched
    assert x.tolist() == [1, 0, 2, 0] and not wrapped.simulator(theta)[:, ~SHOWN].any()
    exact = dist.Normal(theta, 1.0).log_prob(Y[SHOWN]).sum(1)
    for given in (x, Y):
        torch.testing.assert_close(wrapped._sabc_likelihood(theta, given[None]), exact)


def test_a_run_with_an_obs_mask_is_right_and_quiet():
    wrapped = PyroModel(with_obs_mask, "y")
    x = wrapped.observation({"y": Y})
    found = result(wrapped.simulator, wrapped.prior, x, num_simulations=2_000)
    assert_right(found.sample((5_000,)), 1.0, 3**-0.5)
    assert not found.warnings


def scaled():
    a = standard("a")
    with poutine.scale(scale=10.0):
        pyro.sample("y", dist.Normal(a, 1.0))


def subsampled():
    a = standard("a")
    with pyro.plate("items", 10, subsample_size=3):
        pyro.sample("y", dist.Normal(a, 1.0))


def with_a_factor():
    pyro.factor("penalty", -pyro.sample("y", dist.Normal(standard("a"), 1.0)).abs())


def masked_parameter():
    pyro.sample("y", dist.Normal(pyro.sample("a", dist.Normal(0.0, 1.0).mask(False)), 1.0))


def changing_mask():
    a = standard("a")
    with poutine.mask(mask=a > 0):
        pyro.sample("y", dist.Normal(a, 1.0))


def parameter_after_the_data():
    pyro.sample("next", dist.Normal(pyro.sample("y", dist.Normal(standard("a"), 1.0)), 1.0))


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (scaled, "'y' is under poutine.scale"),
        (subsampled, "'y' .* subsamples"),
        (with_a_factor, "'penalty' is a pyro.factor"),
        (masked_parameter, "'a' is a parameter under a mask"),
        (changing_mask, "mask of the site 'y' changes"),
        (parameter_after_the_data, "'next' depends on an observed site"),
    ],
)
def test_what_draws_cannot_show_is_refused_by_name(model, cause):
    with pytest.raises(ValueError, match=cause):
        PyroModel(model, "y")


@pytest.mark.parametrize("default", [False, True])
def test_torchs_default_of_validation_is_left_as_it_was(default, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", default)
    PyroModel(under_a_handler, "y").simulator(torch.zeros(2, 1))
    assert torch.distributions.Distribution._validate_args is default
