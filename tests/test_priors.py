import math
import warnings

import numpy as np
import pyro
import pyro.distributions as pd
import pytest
import torch
from helpers import (
    PRIOR,
    X_O,
    assert_moments,
    assert_right,
    draws,
    exact_moments,
    noisy,
    result,
    sabc,
)
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import MCMC, NUTS
from sbi.utils import BoxUniform, MultipleIndependent
from scipy import stats
from torch import distributions as td

from sbi_sabc import SABC, PyroModel, Result, SABCWarning, VariationalInfomax
from sbi_sabc.priors.prior import Prior

ONE = torch.ones(1)


class Custom:
    def sample(self, shape=()):
        return np.random.uniform(0, 1, (*shape, 2))

    def log_prob(self, theta):
        return np.where(((theta > 0) & (theta < 1)).all(-1), 0.0, -np.inf)


class Triangle:
    def sample(self, shape=()):
        return torch.rand(*shape, 2).sort(-1).values

    def log_prob(self, theta):
        inside = (theta[:, 0] > 0) & (theta[:, 0] < theta[:, 1]) & (theta[:, 1] < 1)
        return inside.float().mul(2).log()


PRIORS = {
    "list": [td.Normal(0 * ONE, ONE), td.Uniform(0 * ONE, ONE), td.Exponential(ONE)],
    "multiple": MultipleIndependent([td.Gamma(2 * ONE, 4 * ONE), td.Beta(2 * ONE, 2 * ONE)]),
    "scalar": td.LogNormal(-1.0, 0.7),
    "correlated": td.MultivariateNormal(torch.zeros(2), torch.tensor([[1, 0.95], [0.95, 1]])),
    "pyro": pd.HalfCauchy(torch.ones(2)).to_event(1),
    "scipy": [stats.expon(), stats.norm(0, 0.2)],
    "custom": Custom(),
    "triangle": Triangle(),
}


def prior_draws(source, n=500_000):
    prior = Prior(source)
    return prior.space.to_theta(prior.sample(n, torch.Generator().manual_seed(0))), prior


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.long
def test_every_kind_of_prior_gives_the_exact_posterior(name):
    theta, prior = prior_draws(PRIORS[name])

    def simulator(theta):
        assert prior.log_prob(theta).isfinite().all(), "called outside the support"
        return noisy(theta)

    x = torch.full((theta.shape[1],), 0.1)
    own = draws(simulator, PRIORS[name], x, num_simulations=10_000)
    assert_moments(own, *exact_moments(theta, -(theta - x).square().sum(1) / 0.02), size=300)
    assert prior.log_prob(own).isfinite().all()


def test_a_prior_with_holes_is_normalised_and_needed_after_loading():
    found = result(prior=Triangle(), x=torch.tensor([0.5, 0.5]))
    axis = (torch.arange(500) + 0.5) / 500
    grid = torch.cartesian_prod(axis, axis)
    assert float(found.log_prob(grid).exp().mean()) == pytest.approx(1, abs=0.02)
    found.save("run.sabc")
    with pytest.raises(ValueError, match="prior=prior"):
        Result.load("run.sabc").sample((1,))
    assert torch.equal(
        Result.load("run.sabc", Triangle()).sample((9,), seed=0), found.sample((9,), seed=0)
    )


def test_a_posterior_serves_as_a_prior():
    first = sabc().build_posterior().set_default_x(X_O)
    assert_moments(draws(prior=first, x=0.1 * torch.ones(2)), 0.05, 0.1 / 2**0.5, size=200)


def test_integer_and_real_parameters_together():
    prior = [td.Binomial(20, 0.5 * ONE), td.Uniform(0 * ONE, ONE)]
    sd, x = torch.tensor([1.0, 0.1]), torch.tensor([14.0, 0.3])
    found = result(lambda t: t + sd * torch.randn_like(t), prior, x, num_simulations=20_000)
    own, values = found.sample((20_000,)), torch.arange(21.0)
    exact = (prior[0].log_prob(values) - (values - 14).square() / 2).softmax(0)
    assert (own[:, 0].long().bincount(minlength=21) / len(own) - exact).abs().max() < 0.04
    assert (own[:, 0] == own[:, 0].round()).all() and len(found.particles[:, 0].unique()) > 2
    assert_moments(own[:, 1], 0.3)
    grid = torch.cartesian_prod(values, (torch.arange(200) + 0.5) / 200)
    assert (found.log_prob(grid).exp().view(21, 200).mean(1) - exact).abs().max() < 0.04
    assert found.log_prob(torch.tensor([13.5, 0.3])) == -math.inf


@pytest.mark.parametrize("one_hot", [False, True])
def test_categorical_parameters(one_hot):
    probs, means = torch.tensor([0.5, 0.2, 0.3]), torch.tensor([0.0, 5, 1])
    prior = td.OneHotCategorical(probs) if one_hot else td.Categorical(probs)

    def label(theta):
        return theta.argmax(1) if one_hot else theta[:, 0].long()

    own = draws(lambda t: means[label(t)] + torch.randn(len(t)), prior, ONE)
    exact = (probs.log() - (means - 1).square() / 2).softmax(0)
    assert (label(own).bincount(minlength=3) / len(own) - exact).abs().max() < 0.08


@pytest.mark.long
def test_a_simplex_with_multinomial_counts():
    def simulator(theta):
        return td.Multinomial(30, theta).sample()

    x = torch.tensor([20.0, 8, 2])
    found, exact = (
        result(simulator, td.Dirichlet(torch.ones(3)), x, num_simulations=6_000),
        td.Dirichlet(x + 1),
    )
    own = found.sample((10_000,))
    assert torch.allclose(own.sum(1), ONE) and torch.allclose(found.particles.sum(1), ONE)
    assert_moments(own, exact.mean, exact.stddev, size=300)
    assert abs((found.log_prob(own) - exact.log_prob(own)).mean()) < 0.05


@pytest.mark.parametrize(
    ("unit", "origin", "dtype"), [(1e-12, 0, torch.float32), (1e-3, 1e6, torch.float64)]
)
def test_units_and_precision_do_not_matter(unit, origin, dtype):
    ends = torch.tensor([[-2, -2], [2, 2]], dtype=dtype) * unit + origin
    scale = torch.tensor([1e-20, 1e20], dtype=dtype)
    own = draws(lambda t: noisy((t - origin) / unit) * scale, td.Uniform(*ends))
    assert_moments((own.double() - origin) / unit)


@pytest.mark.long
def test_a_simulator_without_noise():
    own = draws(lambda t: t + t**3, x=torch.tensor([2.0, 0]), num_simulations=20_000)
    assert (own - torch.tensor([1.0, 0])).abs().mean() < 2e-3


@given(
    st.sampled_from(
        [td.Dirichlet(torch.ones(4)), td.Poisson(3 * torch.ones(2)), td.LKJCholesky(3), PRIOR]
    ),
    st.integers(0, 999),
)
def test_coordinates_round_trip(source, seed):
    prior = Prior(source)
    space, free = prior.space, prior.sample(20, torch.Generator().manual_seed(seed))
    theta = space.to_theta(free)
    assert space.contains(theta).all() and prior.log_prob(free).isfinite().all()
    assert torch.allclose(space.to_theta(space.to_free(theta)), theta, atol=1e-4)
    assert torch.allclose(space.bound(space.unbound(free)[0]).float(), free, atol=1e-5)


def test_what_is_no_prior_is_refused():
    with pytest.raises(ValueError, match="cannot run without a prior"):
        result(prior=None)
    with pytest.raises(TypeError, match="cannot run without a prior"):
        sabc(prior="uniform")
    with pytest.raises(ValueError, match="never varies"):
        sabc(prior=[BoxUniform(0 * ONE, ONE), pd.Delta(0.5 * ONE)])


def groups(y=None):
    mean = pyro.sample("mean", pd.Normal(0.0, 1.0))
    spread = pyro.sample("spread", pd.LogNormal(-0.5, 0.3))
    with pyro.plate("groups", 3):
        effect = pyro.sample("effect", pd.Normal(mean, spread))
        pyro.sample("y", pd.Normal(effect, 0.5), obs=y)


@pytest.mark.long
def test_a_hierarchical_pyro_model_agrees_with_nuts():
    y, model = torch.tensor([0.3, 1.4, 0.9]), PyroModel(groups, observed="y")
    found = result(
        model.simulator, model.prior, model.observation({"y": y}), num_simulations=30_000
    )
    chain = MCMC(NUTS(groups), 700, warmup_steps=150, disable_progbar=True)
    chain.run(y)
    assert found.parameter_names == ["mean", "spread", "effect[0]", "effect[1]", "effect[2]"]
    for name, own in model.named(found.sample((10_000,))).items():
        exact = chain.get_samples()[name]
        assert_moments(own, exact.mean(0), exact.std(0), size=200)
    with pytest.raises(ValueError, match="sites"):
        PyroModel(groups, observed="z")


class Circle:
    """Its density is periodic, and it declares no support."""

    def sample(self, shape=()):
        return td.VonMises(0.0, 1.0).sample((*shape, 1))

    def log_prob(self, theta):
        return td.VonMises(0.0, 1.0).log_prob(theta[:, 0])


@pytest.mark.parametrize("source", [stats.vonmises(1), Circle()])
@pytest.mark.long
def test_a_circular_prior_stays_where_it_draws(source):
    def circle(theta):
        return torch.cat([theta.cos(), theta.sin()], 1)

    theta, x = prior_draws(source)[0], torch.tensor([-1.0, 0.05])
    own = draws(lambda t: noisy(circle(t)), source, x, num_simulations=3_000)
    assert own.abs().max() <= math.pi + 1e-6
    log_likelihood = -(circle(theta) - x).square().sum(1) / 0.02
    assert_right(own, *exact_moments(theta, log_likelihood))


def scipys_kinds():
    yield stats.rv_discrete(values=([1, 2, 7], [0.2, 0.5, 0.3])), [3.3]
    yield stats.matrix_normal(np.arange(6.0).reshape(2, 3)), list(range(6))
    yield stats.wishart(4, np.eye(2)), [4, 0, 0, 4]
    if hasattr(stats, "Mixture"):
        yield stats.Normal(mu=[1.0, 2.0], sigma=0.5), [1, 2]
        yield stats.Mixture([stats.Normal(mu=-1), stats.Normal(mu=3)], weights=[0.5, 0.5]), [1]


@pytest.mark.long
@pytest.mark.parametrize(("source", "mean"), list(scipys_kinds()))
def test_scipys_other_kinds_of_distribution(source, mean):
    theta, prior = prior_draws(source, 20_000)
    assert theta.mean(0).tolist() == pytest.approx(mean, abs=0.1)
    assert prior.log_prob(prior.draws).isfinite().all()


def test_priors_that_cannot_serve_are_refused_by_name():
    with pytest.raises(TypeError, match="ortho_group"):
        Prior(stats.ortho_group(3))
    equal = td.Uniform(torch.tensor([0.0, 1]), torch.ones(2), validate_args=False)
    for source in (equal, [stats.norm(), stats.uniform(0.5, 0)]):
        with pytest.raises(ValueError, match="Parameter 1 of the prior never varies"):
            Prior(source)


class Quarters:
    """Even on 0, 0.25, ... 5. If it is `lax`, its density is the same everywhere."""

    def __init__(self, lax):
        self.lax = lax

    def sample(self, shape=()):
        return torch.randint(21, (*shape, 1)) / 4

    def log_prob(self, theta):
        return (torch.isin(theta[:, 0], torch.arange(21) / 4) | self.lax).float().log()


class TenthsInNumpy:
    """Its density compares exactly, in float64."""

    values = np.arange(1, 40) * 0.1

    def sample(self, shape=()):
        return np.random.choice(self.values, (*shape, 1))

    def log_prob(self, theta):
        return np.log(np.isin(theta[:, 0], self.values))


def scaled(base, step, origin=0.0):
    return td.TransformedDistribution(base, td.AffineTransform(origin, step))


BINOMIAL = td.Binomial(20, 0.5 * ONE)
COUNTS = torch.arange(21.0)
STEPPED = {  # the prior, its values, and their log masses
    "quarters": (Quarters(lax=False), COUNTS / 4, 0 * COUNTS),
    "lax": (Quarters(lax=True), COUNTS / 4, 0 * COUNTS),
    "numpy": (TenthsInNumpy(), torch.arange(1, 40) / 10, torch.zeros(39)),
    "binomial": (scaled(BINOMIAL, 0.1), COUNTS / 10, BINOMIAL.log_prob(COUNTS)),
    "thousands": (scaled(BINOMIAL, 1e3), COUNTS * 1e3, BINOMIAL.log_prob(COUNTS)),
    "uneven": (
        stats.rv_discrete(values=([0.1, 0.5, 2.0], [0.2, 0.5, 0.3])),
        torch.tensor([0.1, 0.5, 2.0]),
        torch.tensor([0.2, 0.5, 0.3]).log(),
    ),
    "exponentials": (
        td.TransformedDistribution(td.Binomial(5, 0.5 * ONE), td.ExpTransform()),
        COUNTS[:6].exp(),
        td.Binomial(5, 0.5).log_prob(COUNTS[:6]),
    ),
}


@pytest.mark.parametrize("name", STEPPED)
def test_a_prior_in_steps_has_a_mass_on_each_step_and_none_between(name):
    source, values, log_masses = STEPPED[name]
    with warnings.catch_warnings(action="error", category=SABCWarning):
        flat = Prior([source]).for_sbi()
    found = flat.log_prob(values[:, None])
    torch.testing.assert_close(found.log_softmax(0), log_masses.log_softmax(0), atol=1e-4, rtol=0)
    between = values[:-1].lerp(values[1:], 0.4)
    beyond = torch.stack([2 * values[0] - values[1], 2 * values[-1] - values[-2]])
    assert (flat.log_prob(torch.cat([between, beyond])[:, None]) == -math.inf).all()


@given(st.sampled_from([1e-7, 0.03, 0.25, 2.5, 40.0]), st.integers(-20, 20))
def test_steps_without_an_end_go_on_beyond_the_draws(step, shift):
    counts, poisson = torch.arange(40.0)[:, None], td.Poisson(3 * ONE)
    flat = Prior([scaled(poisson, step, shift * step)]).for_sbi()
    found = flat.log_prob((counts + shift) * step)
    torch.testing.assert_close(found, poisson.log_prob(counts)[:, 0])


@pytest.mark.parametrize("name", ["quarters", "binomial"])
def test_the_posterior_lies_on_the_steps_also_after_loading(name):
    source, values, log_masses = STEPPED[name]
    found = result(noisy, source, 1.3 * ONE, num_simulations=2_000)
    own = found.sample((10_000,), seed=0)
    assert (own - values).abs().amin(1).max() < 1e-6
    assert_right(own, *exact_moments(values, log_masses - (values - 1.3).square() / 0.02))
    found.save("run.sabc")
    assert torch.equal(Result.load("run.sabc", source).sample((10_000,), seed=0), own)


class Resampled:
    """A stored sample of a continuous prior, with that prior's density."""

    stored = torch.randn(500, 1, generator=torch.Generator().manual_seed(0))

    def sample(self, shape=()):
        return self.stored[torch.randint(500, shape)]

    def log_prob(self, theta):
        return -theta.square().sum(1) / 2


@pytest.mark.filterwarnings("ignore::sbi_sabc.SABCWarning")
@pytest.mark.parametrize(
    "source", [td.Normal(1e6, 1.0), td.Beta(0.01, 0.01), td.Gamma(0.01, 1.0), Resampled()]
)
def test_draws_that_merely_repeat_are_no_steps(source):
    assert not Prior(source).space.discrete.any()


def test_a_constant_in_a_list_is_a_fixed_parameter():
    def simulator(theta):
        assert (theta[:, 1] == 0.7).all()
        return noisy(theta[:, [0, 2]] + theta[:, 1:2])

    prior = [td.Uniform(-2.0, 2.0), 0.7, td.Uniform(-2.0, 2.0)]
    with warnings.catch_warnings(action="error"):
        found = result(simulator, prior, num_simulations=2_000)
        own = found.sample((5_000,), seed=0)
        assert "theta[1]" in str(found)
    assert own.dtype == torch.float32 and (own[:, 1] == 0.7).all()
    assert_right(own[:, [0, 2]], -0.7)
    at_mode, elsewhere = found.log_prob(torch.tensor([[-0.7, 0.7, -0.7], [-0.7, 0.8, -0.7]]))
    assert at_mode.isfinite() and elsewhere == -math.inf
    found.save("run.sabc")
    assert torch.equal(Result.load("run.sabc").sample((5_000,), seed=0), own)


@pytest.mark.long
@pytest.mark.parametrize("has_simulator", [False, True])
def test_a_fixed_parameter_does_not_disturb_learned_statistics(has_simulator):
    def simulator(theta):
        return theta[:, :1] + theta[:, 1:] * torch.randn(len(theta), 16)

    prior, options = [td.Uniform(-2.0, 2.0), 0.4], {"statistics": VariationalInfomax()}
    inference = sabc(simulator if has_simulator else None, prior, num_simulations=3_000, **options)
    if not has_simulator:
        theta = prior_draws(prior, 3_000)[0]
        inference.append_simulations(theta, simulator(theta))
    x = simulator(torch.tensor([[0.5, 0.4]]))[0]
    assert_right(inference.sample((5_000,), x=x)[:, 0], x.mean())


def test_a_constant_keeps_its_digits():
    theta = prior_draws([stats.norm(), 2_460_000.123, np.array([1, 2])], 5)[0]
    assert theta[:, 1:].tolist() == [[2_460_000.123, 1, 2]] * 5
    assert prior_draws([stats.norm(), math.pi], 5)[0].dtype == torch.float32


def test_bounds_are_not_mistaken_for_constants():
    for source in ([0.0, 1.0], [stats.norm(), (0.0, 1.0)]):
        with pytest.raises(TypeError, match="give a Uniform"):
            SABC(source)
    with pytest.raises(ValueError, match="finite number"):
        SABC([stats.norm(), math.nan])


@pytest.mark.parametrize("concentration", [0.5, 30.0])
def test_a_librarys_angles_stay_within_one_turn(concentration):
    def angles():
        return pd.SineBivariateVonMises(0.0, 0.5, concentration, concentration, correlation=0.2)

    def model():
        pyro.sample("weights", pd.Dirichlet(torch.ones(2)))
        pyro.sample("y", pd.Normal(pyro.sample("angles", angles()), 1.0).to_event(1))

    for source in (angles(), PyroModel(model, "y").prior):
        assert Prior(source).space.bounds[:, -2:].tolist() == [[-math.pi] * 2, [math.pi] * 2]


def test_a_librarys_density_is_checked_against_its_draws():
    with pytest.warns(SABCWarning, match="log_prob and its draws disagree"):
        Prior(pd.Normal(torch.zeros(2), 1.0).mask(False))


@pytest.fixture
def validating(monkeypatch):
    """Torch's default as it is when Pyro is imported after sbi."""
    monkeypatch.setattr(td.Distribution, "_validate_args", True)


class Increasing:
    """Its density leaves it to validation to refuse a negative gap."""

    def sample(self, shape=()):
        return td.HalfNormal(1.0).sample((*shape, 2)).cumsum(-1)

    def log_prob(self, theta):
        return td.HalfNormal(1.0).log_prob(theta.diff(prepend=0 * theta[:, :1])).sum(1)


@pytest.mark.parametrize("is_own", [False, True])
def test_validation_does_not_split_the_batches_of_an_ordered_prior(is_own, validating, monkeypatch):
    normal = pd.Normal(0.0, 1.0).expand([2]).to_event(1)
    ordered = pd.TransformedDistribution(normal, pd.transforms.OrderedTransform())
    prior, calls = Prior(Increasing() if is_own else ordered), []
    plain = td.Normal.log_prob

    def counted(self, value):
        calls.append(len(value))
        return plain(self, value)

    counted.__module__ = plain.__module__
    monkeypatch.setattr(td.Normal, "log_prob", counted)
    theta = torch.rand(1_000, 2) + 0.1
    assert torch.equal(prior.log_prob(theta).isfinite(), theta[:, 0] < theta[:, 1])
    assert 1 <= len(calls) <= 3 and td.Distribution._validate_args


def test_a_mixture_of_uniforms_is_a_prior_wherever_a_component_is(validating):
    parts = td.Uniform(torch.tensor([-0.1, -2]), torch.tensor([0.1, 2]))
    prior = Prior(td.MixtureSameFamily(td.Categorical(torch.ones(2)), parts))
    density = prior.log_prob(torch.tensor([[0.0], [1.0], [3.0]])).exp()
    assert density.tolist() == pytest.approx([2.625, 0.125, 0])


class Shifted:
    """A density that lacks its constant."""

    def __init__(self, law, shift):
        self.sample, self._law, self._shift = law.sample, law, shift

    def log_prob(self, theta):
        return self._law.log_prob(theta).reshape(len(theta), -1).sum(1) + self._shift


@pytest.mark.parametrize(
    "law",
    [
        PRIOR,
        PRIORS["correlated"],
        td.Cauchy(torch.zeros(3), 1.0),
        td.Normal(torch.zeros(30), 1e-3),
        td.Binomial(20, 0.5 * ONE, validate_args=True),
    ],
)
def test_a_density_is_normalised_if_it_lacks_its_constant(law):
    assert Prior(Shifted(law, 0.0)).log_normaliser == 0
    # An overlap of one half leaves the bridge a standard error of √(2 / 1,000).
    assert Prior(Shifted(law, -7.0)).log_normaliser == pytest.approx(-7, abs=4 * 0.045)
