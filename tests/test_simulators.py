import numpy as np
import pytest
import torch
from helpers import X_O, Counted, assert_moments, draws, exact_moments, noisy, result, sabc
from torch import distributions as td


def one_at_a_time(theta):
    a, b = theta.tolist()
    return [np.random.normal(a, 0.1), np.random.normal(b, 0.1)]


def in_place(theta):
    return theta.add_(0.1 * torch.randn_like(theta))


def with_autograd(theta):
    (gradient,) = torch.autograd.grad(theta.requires_grad_().square().sum() / 2, theta)
    return noisy(gradient)


FORMS = {
    "one row at a time": one_at_a_time,
    "NumPy": lambda theta: theta.astype(float) + 0.1 * np.random.randn(*theta.shape),
    "float64": lambda theta: noisy(theta).double(),
    "integers": lambda theta: (1_000 * noisy(theta)).round().long(),
    "in place": in_place,
    "autograd": with_autograd,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.long
def test_every_form_gives_the_same_posterior(form):
    assert_moments(draws(FORMS[form]))


def test_noise_shared_by_a_batch_is_noticed():
    with pytest.warns(UserWarning, match="row by row"):
        assert_moments(draws(lambda theta: theta + 0.1 * torch.randn(2)))


@pytest.mark.long
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_failures_are_rejected_counted_and_reported_once(bad):
    failures = []

    def simulator(theta):
        failures.append(int((theta[:, 0] > 1).sum()))
        return noisy(theta).masked_fill(theta[:, :1] > 1, bad)

    posterior = sabc(simulator).build_posterior().set_default_x([1.0, 0])
    with pytest.warns(UserWarning, match="failed") as notices:
        own = torch.cat([posterior.sample((5_000,)) for _ in range(2)])
    assert len(notices) == 1 and 0 <= sum(failures) - posterior.result().num_failed < 50
    assert_moments(own, [1 - 0.0798, 0], [0.0603, 0.1], size=250)
    assert (own[:, 0] > 1).float().mean() < 0.04


def test_a_simulator_that_always_fails_is_a_prompt_error():
    simulator = Counted(lambda theta: theta * torch.nan)
    with pytest.raises(ValueError, match="NaN"):
        result(simulator, num_simulations=10**7)
    assert simulator.rows < 1_000


def test_an_exception_names_the_parameters_and_keeps_the_work():
    counted, broken = Counted(), [True]

    def simulator(theta):
        if broken[0] and counted.rows > 4_000:
            raise KeyError("mine")
        return counted(theta)

    inference = sabc(simulator)
    with pytest.raises(KeyError, match="mine") as caught:
        inference.sample((5,), X_O)
    assert caught.value.theta.shape[1] == 2 and "theta" in caught.value.__notes__[0]
    broken[0] = False
    assert torch.equal(
        inference.build_posterior().result(X_O).sample((5,), seed=0), result().sample((5,), seed=0)
    )
    assert counted.rows < 6_200


@pytest.mark.long
def test_exceptions_can_count_as_failures():
    def simulator(theta):
        if theta[0] > 1:
            raise ArithmeticError
        return noisy(theta)

    with pytest.warns(UserWarning, match="failed"):
        assert_moments(draws(simulator, on_error="reject"))


@pytest.mark.long
def test_counts_with_ties_and_a_constant_statistic():
    def simulator(theta):
        return torch.cat([torch.poisson(theta), torch.ones_like(theta)], 1)

    for temperatures in ("single", "multi"):
        found = result(simulator, td.Gamma(2.0, 1.0), [3, 1], temperatures=temperatures)
        assert_moments(found.sample((10_000,)), 2.5, 5**0.5 / 2)
        assert found.temperatures.isfinite().all() and not found.warnings


def test_a_scalar_distance_is_the_one_column_case():
    found = result(distance=lambda s, s_o: (s - s_o).norm(dim=1), num_simulations=150_000)
    assert found.energies.shape[1] == 1
    assert_moments(found.sample((10_000,)))


@pytest.mark.parametrize(
    ("distance", "cause"),
    [
        (lambda s, s_o: s - s_o, "negative"),
        (lambda s, s_o: torch.ones(len(s)), "the same"),
        (lambda s, s_o: (s - s_o).norm(), "shape"),
    ],
)
def test_a_useless_distance_is_an_error(distance, cause):
    with pytest.raises(ValueError, match=cause):
        result(distance=distance)


def test_fixed_statistics_see_batches_of_raw_data():
    def simulator(theta):
        return theta[:, None] + 0.5 * torch.randn(len(theta), 25, 2)

    assert_moments(draws(simulator, x=torch.zeros(25, 2), statistics=lambda x: x.mean(1)))


def test_scalar_data():
    prior = td.Normal(0.0, 1.0)
    theta = prior.sample((200_000, 1))
    own = draws(lambda t: noisy(t)[:, 0], prior, 0.7)
    assert_moments(own, *exact_moments(theta, -(theta[:, 0] - 0.7).square() / 0.02))
