import os
import subprocess
import sys
import time

import pytest
import torch
from helpers import PRIOR, X_O, assert_right, noisy, sabc
from hypothesis import given as for_all
from hypothesis import strategies as st
from stand_in import DEVICE, stand_in

from sbi_sabc import Result, VariationalInfomax, devices, memory, thresholds
from sbi_sabc.benchmark.device import RUNS, on_device
from sbi_sabc.emulation.law import Family
from sbi_sabc.emulation.optimiser import Pace
from sbi_sabc.emulation.recurrent import Sequence, fit_recurrent
from sbi_sabc.emulation.regression import fit
from sbi_sabc.emulation.scales import Columns
from sbi_sabc.emulation.training import Dataset, TrainingBudget, train
from sbi_sabc.simulation import backends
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


def test_nor_is_one_when_slow_simulations_are_recorded():
    def slow(theta):
        time.sleep(0.002 * len(theta))
        return noisy(theta)

    with torch.device("meta"):
        inference = sabc(slow, num_simulations=300, refine=False, checkpoint="run.sabc")
        assert inference.sample((1,), X_O).device.type == "cpu"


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
    """The stand-in at its strictest, with deterministic algorithms."""
    torch.set_deterministic_debug_mode("error")  # as use_deterministic_algorithms(True), but quick
    try:
        with stand_in(monkeypatch) as mode:
            yield mode
    finally:
        torch.set_deterministic_debug_mode("default")


@pytest.mark.parametrize(
    "fault",
    [
        lambda t: t + torch.ones(2),
        lambda t: t[:1].exp().numpy(),
        lambda t: torch.ones(2)[t > 0],
        lambda t: t.normal_(generator=torch.Generator()),
        lambda t: t.to("cuda:0"),
        lambda t: t.cumsum(0),
        lambda t: t.median(0),
    ],
)
def test_the_stand_in_refuses_what_a_gpu_would(gpu, fault):
    with pytest.raises(AssertionError):
        fault(torch.ones(2, device="cuda"))


@pytest.mark.parametrize(
    ("operation", "waits", "uploads"),
    [
        (lambda t: t @ t, 0, 0),
        (lambda t: torch.linalg.eigh(t), 1, 0),
        (lambda t: t.inverse(), 1, 0),
        (lambda t: torch.linalg.cholesky_ex(t), 0, 0),
        (lambda t: t[t[0].argmax()], 1, 0),
        (lambda t: t[[1, 0]], 0, 1),
        (lambda t: t.new_tensor([1.0]), 0, 1),
        (lambda t: torch.ones(2).to(t), 0, 1),
        (lambda t: devices.moved(torch.ones(2), t), 0, 0),
        (lambda t: devices.on_host(t, t > 0), 1, 0),
    ],
)
def test_the_stand_in_counts_waits_and_uploads(gpu, operation, waits, uploads):
    operation(torch.eye(2, device="cuda"))
    assert (gpu.waits, gpu.uploads) == (waits, uploads)


@for_all(st.integers(0, 4), st.integers(1, 50), st.floats(-25, 25))
def test_what_a_gpu_does_in_another_way_gives_the_same(rows, columns, log_scale):
    weights = torch.rand(rows, columns) ** 8 * 10**log_scale
    with pytest.MonkeyPatch.context() as monkeypatch, stand_in(monkeypatch):
        there = devices.moved(weights, DEVICE)
        sums, third = (
            devices.running_sums(there, 1),
            devices.kth_smallest(there, -(-columns // 3), 1),
        )
        found = devices.on_host(sums, there.T > 0.5, third, weights, there.double().sum())
        assert all(tensor.is_cpu for tensor in found)
    total = weights.sum(1, keepdim=True)
    torch.testing.assert_close(found[0] / total, weights.cumsum(1) / total)
    third = weights.kthvalue(-(-columns // 3), 1).values
    assert all(
        map(torch.equal, found[1:], (weights.T > 0.5, third, weights, weights.double().sum()))
    )


@pytest.mark.parametrize("is_recurrent", [False, True])
def test_a_training_waits_only_for_new_eigenbases(gpu, is_recurrent):
    inputs, x = torch.randn(200, 2), torch.randn(200, 5).exp()
    columns, one = Columns.fit(x, x, x[:1]).to("cuda"), torch.ones(200, 1, device="cuda")
    folds = torch.arange(200, device="cuda") % 10
    data = Dataset(inputs.to("cuda"), columns(x[:, None]), one > 0, one[:, 0], folds)
    untrained, generator = TrainingBudget(2, 0, 32), torch.Generator()
    if is_recurrent:
        model = fit_recurrent(data, Sequence.of_columns(5), columns, untrained, generator)
    else:
        model = fit(data, Family("any", 2, True, 0.1), untrained, generator)
    gpu.waits = gpu.uploads = 0
    train(model, data, TrainingBudget(2, 20, 32), torch.Generator("cuda"))
    refreshes = sum(Pace.of(step, 1, 1).is_due for step in range(20))
    assert (gpu.waits, gpu.uploads) == (refreshes + 2, 0)  # and at its start and its end
    assert model.generate(
        data.inputs, columns, x[:, :0].to("cuda"), torch.Generator("cuda")
    ).is_cuda


def test_a_run_seldom_stops_the_host(gpu):
    assert on_device("default", "cuda", 1_000)["right"]
    assert gpu.waits < 200 and gpu.uploads < 50


def test_what_torch_keeps_in_its_cache_counts_as_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (1e9, 8e9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 7e9)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2e9)
    memory.require(5.9e9, "This", "", "cuda:0")
    with pytest.raises(MemoryError, match="6.0 GB are free"):
        memory.require(6.1e9, "This", "", "cuda:0")


_SWITCHES = """
import pytest, torch
from sbi_sabc.modes import in_plain_modes

backends = torch.backends
OLDER = "torch.get_float32_matmul_precision()", "backends.cudnn.allow_tf32"
NEWER = [f"backends.{name}.fp32_precision" for name in ("cuda.matmul", "cudnn.conv", "cudnn.rnn")]
changes = ["pass", "torch.set_float32_matmul_precision('medium')"]
changes += ["backends.cudnn.allow_tf32 = False"]
if hasattr(backends, "fp32_precision"):
    changes += ["backends.fp32_precision = 'tf32'", "backends.cudnn.conv.fp32_precision = 'ieee'"]
else:
    NEWER = []

def read(switch):
    try:
        return eval(switch)
    except RuntimeError:  # the two sets disagree
        return None

@in_plain_modes
def call():
    in_plain_modes(print)()
    assert list(map(read, OLDER)) == ["highest", False]
    assert all(read(switch) == "ieee" for switch in NEWER)
    raise KeyboardInterrupt

for change in changes:
    exec(change)
    before = list(map(read, [*OLDER, *NEWER]))
    with pytest.raises(KeyboardInterrupt):
        call()
    assert list(map(read, [*OLDER, *NEWER])) == before, change
"""


@pytest.mark.long
def test_tf32_is_off_within_a_call_and_as_before_after_it():
    subprocess.run([sys.executable, "-c", _SWITCHES], check=True)


def test_a_run_is_made_without_tf32():
    seen = set()

    def simulator(theta):
        seen.add(torch.backends.cudnn.allow_tf32)
        return noisy(theta)

    sabc(simulator, refine=False).sample((1,), X_O)
    assert seen == {False} and torch.backends.cudnn.allow_tf32


def test_a_worker_starts_its_card_before_any_job(gpu, monkeypatch):
    monkeypatch.setattr(backends, "_loaded", [])
    monkeypatch.setattr(backends, "_end_with", lambda parent: None)
    monkeypatch.setattr(backends.process_executor, "_MAX_MEMORY_LEAK_SIZE", 0)
    backends._start_worker(backends._pickled(torch.neg), os.getpid(), str(DEVICE))
    assert gpu.operations[True] and gpu.waits


@pytest.mark.long
@pytest.mark.parametrize("run", RUNS)
def test_every_kind_of_run_is_right_on_the_stand_in(gpu, run, monkeypatch):
    if run == "autoregressive":  # every operation passes through Python here
        for name, value in {
            "FINAL_STEPS": 50,
            "QUICK_STEPS": 15,
            "ROUND_SHARE": 0.5,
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
