import numpy as np
import pytest
import torch
from helpers import assert_moments
from scipy import integrate, signal, stats

from sbi_sabc.tasks import TASK_NAMES, get_task
from sbi_sabc.tasks.problems import get_problem
from sbi_sabc.tasks.sir import infected_fraction

SBIBM = [
    "two_moons",
    "gaussian_mixture",
    "gaussian_linear",
    "gaussian_linear_uniform",
    "slcp",
    "sir_sbibm",
]
POINTS = {"jansen_rit": [135.0, 220, 2000, 0], "solar_dynamo": [3.0, 3, 7, 0.03, 8]}


@pytest.mark.parametrize("name", TASK_NAMES)
def test_a_task_simulates_its_prior_repeatably(name):
    task = get_task(name)
    theta = task.prior.sample((70,))
    first, second = ((torch.manual_seed(0), task.simulator(theta))[1] for _ in range(2))
    assert len(first) == 70 and first.isfinite().all() and torch.equal(first, second)
    assert len(task.parameter_names) == theta.shape[1]


@pytest.mark.parametrize("name", SBIBM)
def test_references_agree_with_sbibms(name, data):
    problem = get_problem(name, 1, data)
    own, published = problem.task.reference_posterior(problem.x), problem.reference()
    centre, scale = published.mean(0), published.std(0)
    for direction in [*torch.eye(own.shape[1]), *torch.randn(5, own.shape[1])]:
        pair = (((z - centre) / scale) @ direction for z in (own, published))
        assert stats.ks_2samp(*pair).statistic < 0.04


@pytest.mark.parametrize("name", ["hyperboloid", "distractors"])
def test_references_agree_with_rejection_abc(name):
    task = get_task(name)
    x, theta = task.observation(1)[1], task.prior.sample((2_000_000,))
    used = 3 if name == "hyperboloid" else 2
    nearest = theta[
        (task.simulator(theta) - x)[:, :used].norm(dim=1).topk(600, largest=False).indices
    ]
    exact = task.reference_posterior(x)
    for fold in (lambda t: t[:, 0], lambda t: t.abs().amax(1), lambda t: t.abs().amin(1)):
        assert stats.ks_2samp(fold(nearest), fold(exact)).pvalue > 1e-3


def test_the_distractors_small_mode():
    assert float((get_problem("distractors").reference() > 0).float().mean()) == pytest.approx(
        0.052, abs=0.008
    )


def test_the_sir_solver_agrees_with_scipys():
    theta, times = get_task("sir").prior.sample((20,)), np.linspace(0, 160, 100)
    for (contact, recovery), own in zip(
        theta.tolist(), infected_fraction(theta, 160 / 99, 100), strict=True
    ):

        def change(_, y, b=contact, g=recovery):
            return [-b * y[0] * y[1], (b * y[0] - g) * y[1]]

        exact = integrate.solve_ivp(
            change, (0, 160), [1 - 1e-6, 1e-6], t_eval=times, rtol=1e-9, atol=1e-14
        )
        assert np.allclose(own, exact.y[1], rtol=5e-3, atol=1e-8)


def test_welch_agrees_with_scipys():
    series = 7 + torch.randn(3, 1024)
    exact = signal.welch(series.double().numpy(), 128, nperseg=64)[1]
    assert np.allclose(get_task("jansen_rit").summarise(series), exact, rtol=1e-3)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_check_values(backend):
    task = get_task("jansen_rit", backend=backend)
    series = task.series(torch.tensor([POINTS["jansen_rit"]] * 200))
    spectrum = task.summarise(series).mean(0)
    assert [series.mean(), series.std()] == pytest.approx([7.5, 2.2], abs=0.15)
    assert spectrum.argmax() == 5 and float(spectrum[5]) == pytest.approx(0.90, abs=0.04)
    task = get_task("solar_dynamo", backend=backend, length=1_000, scheme="euler")
    theta = torch.tensor([POINTS["solar_dynamo"], [6, 7, 12, 0.02, 8]])
    series = task.series(theta.repeat_interleave(20, 0)).view(2, 20, -1)
    peaks = torch.fft.rfft(series).abs().mean(1)[:, 1:].argmax(1) + 1
    assert series.mean((1, 2)).tolist() == pytest.approx([68, 224], rel=0.04)
    assert (1_000 / peaks).tolist() == pytest.approx([11.3, 27.1], rel=0.04)


@pytest.mark.parametrize("name", POINTS)
def test_kernel_and_torch_agree_in_distribution(name):
    spread = get_task(name).prior.sample((500,))
    if name == "solar_dynamo":  # shorter steps would take torch long
        spread = spread.maximum(torch.tensor([1, 0, 0, 0.1, 0]))
    for theta in (torch.tensor([POINTS[name]] * 500), spread):
        a, b = (get_task(name, backend=backend).simulator(theta) for backend in ("numba", "torch"))
        assert stats.ks_2samp(a, b).pvalue.min() > 1e-3 / a.shape[1]


@pytest.mark.parametrize("scheme", ["splitting", "euler"])
@pytest.mark.parametrize("count", [1, 9, 63])
def test_a_part_of_a_block_gives_the_same_dynamo_paths(scheme, count):
    task = get_task("solar_dynamo", scheme=scheme)
    theta = torch.tensor([[3, 1, 2, 0.2, 8]]).repeat(64, 1)  # too weak a source for chaos
    theta[:, 1] += torch.linspace(0, 1, 64)
    paths = []
    for rows in (theta, theta[:count]):
        torch.manual_seed(0)
        paths.append(task.series(rows)[:count])
    assert torch.allclose(*paths, rtol=0.01, atol=0.01)


@pytest.mark.parametrize(
    ("name", "finer"), [("jansen_rit", {"substeps": 8}), ("solar_dynamo", {"max_step": 0.025})]
)
def test_a_smaller_step_changes_little(name, finer):
    theta = torch.tensor([POINTS[name]] * 500)
    a, b = (get_task(name, **options).series(theta) for options in ({}, finer))
    assert_moments(a.flatten(), b.mean(), b.std(), size=500)


@pytest.mark.parametrize(
    "point",
    [[0.1, 0.1, 1, 0.3, 15], [0.1, 10, 15, 0.3, 1], [0.45, 9, 13, 0.01, 9], [10, 10, 15, 0.01, 15]],
)
def test_halving_the_dynamos_step_moves_no_statistic_but_eulers_does(point):
    def p_value(**options):
        theta = torch.tensor([point] * 256)
        a, b = (
            get_task("solar_dynamo", max_step=step, **options).simulator(theta)
            for step in (0.1, 0.05)
        )
        return stats.ks_2samp(a, b).pvalue.min() * a.shape[1]

    assert p_value() > 1e-3 > p_value(scheme="euler")


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_dynamos_noise_has_the_variance_of_the_equation(backend):
    # Without the source, B is normal with the variance (σ B_max)² / 4, whatever τ is.
    theta = torch.tensor([[0.5, 1, 0, 0.2, 10]] * 100)
    series = get_task("solar_dynamo", backend=backend).series(theta)
    assert float(series.mean()) == pytest.approx(1, rel=0.04)


def test_the_dynamos_step_is_the_limit_of_eulers():
    theta = torch.tensor([POINTS["solar_dynamo"]] * 1_024)
    own = get_task("solar_dynamo").series(theta)
    limit = get_task("solar_dynamo", scheme="euler", max_step=0.005).series(theta)
    assert torch.allclose(*(torch.stack(torch.std_mean(z)) for z in (own, limit)), 0.03)
