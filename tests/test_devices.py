import pytest
import torch
from helpers import PRIOR, X_O, assert_moments, noisy, sabc
from torch.overrides import TorchFunctionMode

from sbi_sabc import Result, VariationalInfomax

CASES = [
    {},
    {"refine": False, "move": "gaussian", "num_simulations": 100_000},
    {"statistics": VariationalInfomax()},
]


@pytest.mark.parametrize("options", CASES)
def test_no_tensor_is_made_on_the_default_device(options):
    with torch.device("meta"):
        inference = sabc(checkpoint="run.sabc", **options)
        inference.train(max_num_epochs=5)
        posterior = inference.build_posterior().set_default_x(X_O)
        samples, mode = posterior.sample((5_000,)), posterior.map()
        assert posterior.log_prob(samples).isfinite().all()
        assert "SABC result" in str(Result.load("run.sabc"))
    assert_moments(samples, size=40)
    assert mode.device.type == "cpu"


def test_a_default_dtype_of_float64_changes_nothing():
    torch.set_default_dtype(torch.float64)
    try:
        for options in CASES:
            inference = sabc(**options)
            inference.train(max_num_epochs=5)
            assert_moments(inference.sample((5_000,), X_O), size=40)
    finally:
        torch.set_default_dtype(torch.float32)


class Synchronisations(TorchFunctionMode):
    """Counts the calls that would make the host wait for a GPU."""

    NAMES = "item tolist nonzero cpu __bool__ __int__ __float__ __index__ unique masked_select"
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        masks = function.__name__ == "__getitem__" and getattr(args[1], "dtype", 0) == torch.bool
        finds = function.__name__ == "where" and len(args) == 1
        self.count += masks or finds or function.__name__ in self.NAMES.split()
        return function(*args, **(kwargs or {}))


def test_a_sweep_waits_for_the_device_five_times(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)  # take the GPU's way
    waits, counts = Synchronisations(), []

    def simulator(theta):
        counts.append(waits.count)
        return noisy(theta)

    with waits:
        own = sabc(
            simulator, refine=False, num_particles=500, max_sweeps=100, num_simulations=10**6
        ).sample((1_000,), X_O)
    assert_moments(own, size=40)
    sweeps = torch.tensor(counts[-43:-1:2]).diff()  # two calls each; the last call is the check
    assert sweeps.min() == 5 and sweeps.max() <= 15  # more in one whose rows enter the table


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
    assert_moments(samples.cpu(), size=40)
    assert not posterior.to("cpu").sample((1,)).is_cuda
