import io
import warnings

import pytest
import torch
from helpers import (
    PRIOR,
    X_O,
    Counted,
    assert_moments,
    assert_right,
    draws,
    exact_moments,
    noisy,
    result,
    sabc,
)
from sbi.inference import NPE_C, NPSE
from sbi.neural_nets import posterior_nn, posterior_score_nn
from sbi.neural_nets.embedding_nets import (
    CNNEmbedding,
    FCEmbedding,
    LRUEmbedding,
    PermutationInvariantEmbedding,
)
from sbi.utils import BoxUniform
from torch import nn
from torch.distributions import Cauchy, Normal

from sbi_sabc import (
    SABC,
    Infomax,
    Result,
    SABCWarning,
    SliceInfomax,
    VariationalInfomax,
    thresholds,
)
from sbi_sabc.sampling import sampler
from sbi_sabc.statistics.embeddings import fixed_statistics
from sbi_sabc.statistics.networks import Standardise
from sbi_sabc.statistics.relevance import relevant
from sbi_sabc.tasks.problems import get_problem
from sbi_sabc.uncertainty.halves import HALVES


def repeated(theta):
    """25 draws whose mean is as informative as the usual problem's x."""
    return theta[:, None] + 0.5 * torch.randn(len(theta), 25, 2)


def unexplained(network, simulator, n=1_000):
    """The share of θ's variance that the nearest neighbours in the statistics leave."""
    theta = PRIOR.sample((n,))
    with torch.no_grad():
        s = network(simulator(theta))
    near = torch.cdist(s, s).topk(6, largest=False).indices[:, 1:]
    return float((theta[near].mean(1) - theta).var() / theta.var())


LEARNERS = [
    VariationalInfomax(),
    SliceInfomax(),
    Infomax(),
    Infomax(objective="distance_correlation"),
]


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.long
def test_every_learner_finds_what_no_linear_map_can(learner):
    def simulator(theta):
        signs = (torch.randn_like(theta) + 0.7).sign()
        return torch.cat([signs * noisy(theta + 3), Cauchy(0, 1).sample((len(theta), 6))], 1)

    theta = PRIOR.sample((3_000,))
    network = learner.fit(theta, simulator(theta), max_num_epochs=60)
    torch.save(network, buffer := io.BytesIO())
    network = torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)
    assert unexplained(network, simulator) < 0.45 < unexplained(nn.Identity(), simulator)


@pytest.mark.parametrize(
    "network",
    [
        lambda: LRUEmbedding(2, 4, state_dim=4, hidden_dim=8, num_blocks=1),
        lambda: PermutationInvariantEmbedding(FCEmbedding(2, 8), 8),
    ],
)
def test_sbis_embeddings_can_be_trained(network):
    theta = PRIOR.sample((1_000,))
    learned = VariationalInfomax(network=network()).fit(theta, repeated(theta), max_num_epochs=15)
    assert unexplained(learned, repeated) < 0.1


@pytest.mark.long
def test_auto_learns_from_raw_data_within_the_budget():
    x, simulator = repeated(X_O[None])[0], Counted(lambda theta: repeated(theta).flatten(1))
    found = result(simulator, x=x.flatten(), num_simulations=30_000)
    assert "emulator" in found.adjustment and simulator.rows <= 30_000
    assert_right(found.sample((10_000,)), x.mean(0))


def curved(theta):
    """Sixteen columns that no linear map explains."""
    weights = torch.randn(2, 16, generator=torch.Generator().manual_seed(0))
    return (theta @ weights).tanh()


@pytest.mark.long
def test_members_that_see_statistics_have_two_networks(monkeypatch):
    monkeypatch.setattr(thresholds, "MOST_EMULATED_COLUMNS", 4)  # so only statistics can win
    monkeypatch.setattr(thresholds, "MOST_SERIES_VALUES", 4)
    members, plain = [], sampler.draw

    def draw(target, *rest):
        members.append(len(target.likelihood(X_O[None])))
        return plain(target, *rest)

    monkeypatch.setattr(sampler, "draw", draw)
    x, grid = curved(X_O[None] + 0.3)[0], PRIOR.sample((400_000,))
    with pytest.warns(SABCWarning, match="nothing shows what their summary loses"):
        found = result(
            lambda t: curved(t) + 0.3 * torch.randn(len(t), 16), x=x, num_simulations=10_000
        )
    assert "statistics" in found.adjustment and members == [2 * HALVES]
    exact = exact_moments(grid, Normal(curved(grid), 0.3).log_prob(x).sum(1))
    assert_right(found.sample((10_000,)), *exact)


def test_train_honours_its_arguments_and_its_module_serves_npe():
    theta, inference = PRIOR.sample((1_000,)), sabc(repeated)
    x = repeated(theta)
    network = inference.append_simulations(theta, x).train(
        max_num_epochs=7, training_batch_size=100
    )
    assert inference.summary["epochs_trained"] == [7] and unexplained(network, repeated) < 0.05
    npe = NPE_C(PRIOR, posterior_nn("mdn", embedding_net=network, z_score_x="none"))
    npe.append_simulations(theta, x).train(max_num_epochs=15, training_batch_size=50)
    assert (npe.build_posterior().sample((500,), x=x[:1]).mean(0) - theta[0]).abs().max() < 0.5
    assert isinstance(sabc().append_simulations(theta, noisy(theta)).train(), nn.Identity)


@pytest.mark.parametrize("method", ["npe", "npse"])
def test_a_trained_estimators_embedding_keeps_its_z_scoring(method):
    theta, embedding = PRIOR.sample((500,)), nn.Linear(2, 2)
    if method == "npe":
        trainer = NPE_C(PRIOR, posterior_nn("mdn", embedding_net=embedding))
    else:
        trainer = NPSE(PRIOR, posterior_score_nn(embedding_net=embedding))
    estimator = trainer.append_simulations(theta, x := 100 + noisy(theta)).train(max_num_epochs=2)
    assert torch.equal(fixed_statistics(trainer.build_posterior())(x), estimator.embedding_net(x))
    assert not torch.allclose(estimator.embedding_net(x), embedding(x))
    assert_right(draws(lambda t: 100 + noisy(t), x=X_O + 100, statistics=estimator))


def test_no_network_is_used_untrained_or_dropped_in_silence():
    with pytest.warns(UserWarning, match="no sign of training"):
        sabc(statistics=nn.Linear(2, 2))
    with pytest.raises(ValueError, match="Remove one of them"):
        sabc(
            density_estimator=posterior_nn("maf", embedding_net=nn.Linear(2, 2)),
            statistics="identity",
        )


@pytest.mark.long
def test_a_blob_through_the_scripts_cnn():
    axis, prior = (
        torch.arange(32.0),
        BoxUniform(torch.tensor([8.0, 8, 2]), torch.tensor([24.0, 24, 5])),
    )

    def blob(theta):
        row, column, width = theta.T[..., None, None]
        image = (-((axis[:, None] - row) ** 2 + (axis - column) ** 2) / (2 * width**2)).exp()
        return image + 0.2 * torch.randn_like(image)

    cnn = CNNEmbedding((32, 32), out_channels_per_layer=[4, 8], kernel_size=3, output_dim=16)
    truth, theta = torch.tensor([12.0, 20, 3]), prior.sample((2_000,))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        inference = SABC(
            prior,
            posterior_nn("maf", embedding_net=cnn),
            simulator=blob,
            num_simulations=5_000,
            seed=0,
        )
    network = inference.append_simulations(theta, blob(theta)).train(
        max_num_epochs=8, training_batch_size=64
    )
    assert any(isinstance(module, nn.Conv2d) for module in network.modules())
    own = inference.sample((5_000,), blob(truth[None]))
    assert ((own.mean(0) - truth).abs() < 4 * own.std(0)).all()
    assert (own.std(0) < torch.tensor([0.6, 0.6, 0.35])).all()


@pytest.mark.parametrize(
    "options", [{}, {"distance": "mmd"}, {"statistics": "identity"}, {"statistics": torch.clone}]
)
def test_iid_trials_give_the_conjugate_posterior(options):
    x, simulator = noisy(torch.full((20, 2), 0.5)), Counted()
    own = draws(simulator, Normal(torch.zeros(2), 0.5), x, num_simulations=300_000, **options)
    precision = 1 / 0.5**2 + 20 / 0.1**2
    # A sample distance is not sufficient, so it leaves more width.
    size = 200 if options.get("statistics") is torch.clone else 100 if not options else 40
    assert_moments(own, x.sum(0) / 0.1**2 / precision, precision**-0.5, size)
    assert simulator.rows <= 300_000


def test_only_independent_noise_is_irrelevant():
    theta, shared = PRIOR.sample((3_000,)), torch.randn(3_000)
    columns = (
        theta[:, 0] + shared,
        shared,
        theta[:, 1].abs() * torch.randn(3_000),
        torch.randn(3_000),
    )
    assert relevant(theta, torch.stack(columns, 1)).tolist() == [True, True, True, False]


@pytest.mark.long
def test_sir_from_raw_counts():
    problem = get_problem("sir_sbibm")
    exact, own = (
        problem.reference(),
        draws(problem.task.simulator, problem.task.prior, problem.x, num_simulations=20_000),
    )
    assert_right(own, exact.mean(0), exact.std(0))


def test_a_score_networks_layers_are_not_taken_for_an_embedding():
    class Score(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = nn.Linear(5, 2)

        def forward(self, theta, x, time):
            return self.layers(torch.cat([theta, x, time], -1))

    network = Score()
    with pytest.warns(UserWarning, match="ignores vf_estimator"):
        assert isinstance(sabc(vf_estimator=lambda theta, x: network).train(), nn.Identity)


def test_a_series_of_counts_has_even_noise_once_standardised():
    rates = torch.linspace(0.2, 1, 30) * 1_000 * torch.rand(5_000, 1) ** 3
    standardise = Standardise(torch.poisson(rates))
    low, high = (standardise(torch.poisson(torch.full((2_000, 30), r))) for r in (10.0, 200.0))
    assert (low.std(0) / high.std(0)).mean() == pytest.approx(1, abs=0.2)


def test_surplus_statistics_follow_the_parameters_too():
    theta = PRIOR.sample((2_000,))
    x = torch.cat([noisy(theta), torch.randn(2_000, 4)], 1)
    network = SliceInfomax().fit(theta, x, max_num_epochs=1)
    with torch.no_grad():
        before = network(x)
        network.anchor_surplus(network.standardised(x), theta)
        after = network(x)
    agreement = [torch.cat([s[:, 2:], theta], 1).T.corrcoef().diag(2) for s in (before, after)]
    assert agreement[0].max() < 0.7 and agreement[1].min() > 0.85
    assert torch.linalg.matrix_rank(after - after.mean(0)) == 4


@pytest.mark.long
def test_a_learner_that_loses_information_warns():
    with pytest.warns(SABCWarning, match="statistics lose information"):
        found = result(statistics=VariationalInfomax(1), num_simulations=1_500)
    found.save("run.sabc")
    assert Result.load("run.sabc").verdict == found.verdict
    assert "on one sd, or more [NOT FINE]" in str(found)
