import pytest
import torch
from helpers import PRIOR, X_O, assert_right, noisy, sabc
from stand_in import DEVICE, stand_in

from sbi_sabc import Result, VariationalInfomax, thresholds
from sbi_sabc.benchmark.device import RUNS, on_device
from sbi_sabc.simulation.calls import Caller, Convention, Job

CASES = [
    {},
    {"refine": False, "move": "gaussian", "num_simulations": 100_000},
    {"statistics": VariationalInfomax()},
]


@pytest.mark.parametrize("options", CASES)
@pytest.mark.long
def test_no_tensor_is_made_on_the_default_device(options):
    with torch.device("meta"):
        inference = sabc(checkpoint="run.sabc", **options)
        inference.train(max_num_epochs=5)
        posterior = inference.build_posterior().set_default_x(X_O)
        samples, mode = posterior.sample((5_000,)), posterior.map()
        assert posterior.log_prob(samples).isfinite().all()
        assert "SABC result" in str(Result.load("run.sabc"))
    assert_right(samples)
    assert mode.device.type == "cpu"


@pytest.mark.long
def test_a_default_dtype_of_float64_changes_nothing():
    torch.set_default_dtype(torch.float64)
    try:
        for options in CASES:
            inference = sabc(**options)
            inference.train(max_num_epochs=5)
            assert_right(inference.sample((5_000,), X_O))
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.fixture
def gpu(monkeypatch):
    with stand_in(monkeypatch) as mode:
        yield mode


@pytest.mark.parametrize(
    "fault",
    [
        lambda t: t + torch.ones(2),
        lambda t: t[:1].exp().numpy(),
        lambda t: torch.ones(2)[t > 0],
        lambda t: t.normal_(generator=torch.Generator()),
        lambda t: t.to("cuda:0"),
    ],
)
def test_the_stand_in_refuses_what_a_gpu_would(gpu, fault):
    with pytest.raises(AssertionError):
        fault(torch.ones(2, device="cuda"))


@pytest.mark.long
@pytest.mark.parametrize("run", RUNS)
def test_every_kind_of_run_is_right_on_the_stand_in(gpu, run, monkeypatch):
    if run == "autoregressive":  # every operation passes through Python here
        for name, value in {
            "FINAL_STEPS": 50,
            "QUICK_STEPS": 15,
            "ROUND_ENDS": (0.3, 1),
        }.items():
            monkeypatch.setattr(thresholds, name, value)
        monkeypatch.setattr("sbi_sabc.emulation.target._SEQUENTIAL_VALUES", 0)
    assert on_device(run, "cuda", 2_000)["right"]
    least = 0.05 if run == "known_noise" else 0.2  # that one trains no network
    assert gpu.operations[True] > least * sum(gpu.operations.values())


def test_a_sweep_waits_for_the_device_five_times(gpu):
    counts = []

    def simulator(theta):
        assert theta.device == DEVICE
        counts.append(gpu.waits)
        return noisy(theta)

    options = {"num_particles": 500, "max_sweeps": 100, "num_simulations": 10**6}
    own = sabc(simulator, refine=False, device="cuda", **options).sample((1_000,), X_O)
    assert own.device == DEVICE
    assert_right(own.cpu())
    sweeps = torch.tensor(counts[-43:-1:2]).diff()  # two calls each; the last call is the check
    assert sweeps.min() == 5 and sweeps.max() <= 15  # more in one whose rows enter the table


@pytest.mark.parametrize(("fitted", "used"), [("cuda", "cpu"), ("cpu", "cuda")])
def test_a_fitted_learner_serves_on_another_device(gpu, fitted, used):
    theta = PRIOR.sample((200,))
    x = noisy(theta)
    network = VariationalInfomax().fit(theta, x, device=fitted, max_num_epochs=2)
    there = network(x.to(used))
    assert there.device.type == used
    assert torch.equal(there.cpu(), network(x.to(fitted)).cpu())


def test_a_worker_without_the_card_simulates_on_its_cpu():
    job = Job(torch.ones(3, 2).numpy(), 0, 0, 3, Convention(False, "batch"), False, "cuda:99")
    assert Caller(torch.neg)(job).x.sum() == -6


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("options", CASES)
def test_cuda(options):
    def simulator(theta):
        assert theta.is_cuda
        return noisy(theta)

    posterior = (
        sabc(simulator, PRIOR, device="cuda", **options).build_posterior().set_default_x(X_O)
    )
    samples = posterior.sample((5_000,))
    assert samples.is_cuda and posterior.log_prob(samples).is_cuda
    assert_right(samples.cpu())
    assert not posterior.to("cpu").sample((1,)).is_cuda
