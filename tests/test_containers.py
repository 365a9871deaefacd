"""One model in many containers, dtypes, label orders and calling styles."""

import collections
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import PRIOR, assert_moments, assert_right, draws, noisy, result, sabc
from hypothesis import given, settings
from hypothesis import strategies as st

from sbi_sabc import SABC, SABCWarning

OBSERVED = {"a": 1.0, "b": -0.5}
Pair = collections.namedtuple("Pair", "a b")
OUTPUTS = {
    "dict": dict,
    "frame": lambda columns: pd.DataFrame({k: np.atleast_1d(v) for k, v in columns.items()}),
    "tensors": lambda columns: {k: torch.as_tensor(v) for k, v in columns.items()},
    "named tuple": lambda columns: Pair(**columns),
    "records": lambda columns: np.rec.fromarrays(list(columns.values()), names=list(columns)),
}
OBSERVATIONS = OUTPUTS | {"series": pd.Series}


@settings(max_examples=20)
@given(
    st.sampled_from(list(OUTPUTS)),
    st.sampled_from(list(OBSERVATIONS)),
    st.tuples(st.permutations("ab"), st.permutations("ab")),
    st.sampled_from([np.float32, np.float64]),
    st.booleans(),
)
@pytest.mark.long
def test_labels_decide_whatever_holds_them(output, observation, orders, dtype, by_row):
    def simulator(theta):
        theta = np.asarray(theta).reshape(2) if by_row else np.asarray(theta)
        x = (theta + 0.1 * np.random.randn(*theta.shape)).astype(dtype)
        return OUTPUTS[output]({label: x[..., "ab".index(label)] for label in orders[0]})

    x = OBSERVATIONS[observation]({label: dtype(OBSERVED[label]) for label in orders[1]})
    found = result(simulator, x=x, num_simulations=1_000)
    assert_right(found.sample((5_000,)), list(OBSERVED.values()))
    assert sorted(found.statistic_names) == ["a", "b"]


def test_other_labels_are_named():
    with pytest.raises(ValueError, match=r"\['b'\] are missing, and \['c'\] are unknown"):
        result(lambda t: dict(zip("ab", noisy(t).T, strict=True)), x={"a": 0, "c": 0})


def test_appended_tables_go_by_their_labels():
    theta = pd.DataFrame(PRIOR.sample((1_000,)).numpy(), columns=["p", "q"])
    x = pd.DataFrame(theta.to_numpy() + 0.1 * np.random.default_rng(0).normal(size=(1_000, 2)))
    x.columns = ["a", "b"]
    inference = SABC(PRIOR, parameter_names=["p", "q"], seed=0)
    inference.append_simulations(theta[:500], x[:500])
    inference.append_simulations(theta[500:][["q", "p"]], x[500:][["b", "a"]])
    own = inference.sample((5_000,), pd.Series(OBSERVED)[["b", "a"]])
    assert_moments(own, list(OBSERVED.values()), size=250)


def twice(theta):
    return noisy(theta.repeat(1, 2))


@pytest.mark.parametrize(
    "x",
    [
        [0.0, 0.0, 0.0, np.nan],
        np.ma.array([0, 0, 0, 99.0], mask=[0, 0, 0, 1]),
        pd.Series([0, 0, 0, pd.NA], dtype="Float64"),
    ],
    ids=["NaN", "masked", "pandas"],
)
def test_missing_values_are_conditioned_away(x):
    found = result(twice, x=x, num_simulations=3_000)
    assert_moments(found.sample((10_000,)), sd=[0.1 / 2**0.5, 0.1])
    assert "1 values of x were left out" in str(found)


@pytest.mark.parametrize("statistics", ["identity", lambda x: x.view(-1, 2, 2).nanmean(1)])
def test_missing_values_under_given_statistics(statistics):
    own = draws(twice, x=[0, 0, 0, np.nan], statistics=statistics, num_simulations=3_000)
    assert_moments(own, sd=[0.1 / 2**0.5, 0.1])


def test_none_is_a_failed_simulation():
    def simulator(theta):
        return None if float(theta.reshape(2)[0]) > 1 else noisy(theta)

    with pytest.warns(SABCWarning, match="failed"):
        assert_moments(draws(simulator, num_simulations=2_000), size=250)


def test_output_of_changing_length_says_how_to_pad():
    with pytest.raises(ValueError, match="pad"):
        result(lambda theta: np.ones(1 + np.random.poisson(5)) * theta.reshape(2)[0].item())


def test_a_simulator_that_reseeds_is_noticed():
    def simulator(theta):
        np.random.seed(1)
        return np.asarray(theta).reshape(2) + 0.1 * np.random.randn(2)

    with pytest.warns(SABCWarning, match=r"deterministic.*reseed"):
        result(simulator, num_simulations=500, refine=False)


def test_code_written_for_numpy_gets_arrays():
    kinds = []

    def simulator(theta):
        kinds.append(type(theta))
        return np.add(theta, 0.1 * np.random.randn(*theta.shape))

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        result(simulator, num_simulations=500, refine=False)
    assert set(kinds[15:]) == {np.ndarray}


@pytest.mark.parametrize(
    "simulator",
    [
        lambda theta, rng: np.asarray(theta) + 0.1 * rng.normal(size=theta.shape),
        lambda theta, seed: np.random.default_rng(seed).normal(theta, 0.1),
        lambda theta, generator: torch.normal(theta, 0.1, generator=generator),
        lambda rng, theta: rng.normal(theta, 0.1),
        lambda rng, a, b, size: rng.normal([float(a), float(b)], 0.1, size),
    ],
)
def test_a_simulator_may_ask_for_its_randomness(simulator):
    first, second = (draws(simulator, num_simulations=1_000) for _ in range(2))
    assert torch.equal(first, second)
    assert_right(first)


def test_compiled_noise_is_seeded():
    import numba

    @numba.njit
    def noise(n):
        return np.random.randn(n, 2)

    def simulator(theta):
        return np.asarray(theta) + 0.1 * noise(len(theta))

    assert torch.equal(*(draws(simulator, num_simulations=500, refine=False) for _ in range(2)))


def test_appended_rows_of_another_model_are_left_out():
    theta = PRIOR.sample((1_000,))
    inference = sabc(num_simulations=3_000).append_simulations(theta, 3 * noisy(theta))
    with pytest.warns(SABCWarning, match="do not match the simulator"):
        assert_moments(inference.sample((10_000,), torch.ones(2)), 1.0)
