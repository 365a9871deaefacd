"""The compiled kernels of the emulators, against the torch code that they stand in for."""

import pytest
import torch

from sbi_sabc.emulation import compiled
from sbi_sabc.emulation.law import Family
from sbi_sabc.emulation.optimiser import Soap
from sbi_sabc.emulation.recurrent import Sequence, fit_recurrent
from sbi_sabc.emulation.regression import fit
from sbi_sabc.emulation.scales import Columns
from sbi_sabc.emulation.training import Dataset, TrainingBudget

pytest.importorskip("numba")
BUDGET = TrainingBudget(members=2, steps=25, batch=32)
KINDS = {
    "real": lambda z: z,
    "counts": lambda z: torch.poisson(z.exp()),
    "censored": lambda z: z.where(z < 1, -999).where(z.abs() > 0.2, 0),
}


def examples(kind, size, trials, channels=None):
    inputs = torch.randn(300, 3)
    x = KINDS[kind](
        0.5 * inputs[:, None, :1] + 0.5 * torch.randn(300, trials, size).cumsum(2).sin()
    )
    parts = x.flatten(0, 1), x.flatten(0, 1), x[0]
    columns = Columns.fit(*parts) if channels is None else Columns.by_channel(*parts, channels)
    one = torch.ones(300, trials)
    return columns, Dataset(inputs, columns(x), one > 0, one[:, 0], torch.arange(300) % 10)


def assert_twins(model, data, monkeypatch, step=0):
    for weights in model.parameters():  # none may be left at zero
        weights += 0.02 * torch.randn_like(weights)
    rows = torch.randint(300, (2, 21))
    batch = data.inputs[rows], data.values[rows], step, torch.rand(2, 21, data.values.shape[1])

    def results():
        log_probs, gradients = model.log_probs(*batch)
        return [log_probs, model.each(data.inputs[:19], data.values[:1]), *gradients]

    fast = results()
    monkeypatch.setattr(compiled, "_load", lambda name: None)
    for own, expected in zip(fast, results(), strict=True):
        assert own.shape == expected.shape and expected.any()
        assert (own - expected).norm() < 2e-3 * expected.norm()


@pytest.mark.parametrize("kind", ["real", "counts"])
@pytest.mark.parametrize(
    ("components", "coupled", "size", "trials"),
    [(1, False, 20, 1), (1, True, 20, 1), (4, True, 3, 5), (4, True, 9, 1), (3, True, 1, 2)],
)
def test_the_regression(kind, components, coupled, size, trials, monkeypatch):
    data = examples(kind, size, trials)[1]
    model = fit(data, Family("any", components, coupled, 0.1), BUDGET, torch.default_generator)
    assert_twins(model, data, monkeypatch)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("size", "trials", "given", "shared"), [(9, 1, 0, False), (4, 3, 2, False), (530, 1, 0, True)]
)
def test_the_recurrent_network(kind, size, trials, given, shared, monkeypatch):
    each = torch.arange(size)
    sequence = Sequence(each % 2, each // 2) if shared else Sequence.of_columns(size, given)
    columns, data = examples(kind, size, trials, sequence.channels if shared else each)
    model = fit_recurrent(data, sequence, columns, BUDGET, torch.default_generator)
    assert_twins(model, data, monkeypatch, step=1)


def test_the_optimiser(monkeypatch):
    gradients = torch.randn(30, 2, 6, 5) * torch.arange(1.0, 6)

    def path():
        optimiser = Soap(weights := torch.zeros(2, 6, 5))
        for gradient in gradients:
            optimiser.step(gradient, 0.01)
        return weights

    fast = path()
    monkeypatch.setattr(compiled, "_load", lambda name: None)
    torch.testing.assert_close(fast, path(), atol=1e-4, rtol=1e-3)


def test_threads_do_not_change_the_weights(monkeypatch):
    monkeypatch.setattr("sbi_sabc.emulation.threads._VALUES_FOR_A_THREAD", 0)
    data, family = examples("real", 40, 1)[1], Family("any", 1, False, 0.1)
    alone = fit(data, family, BUDGET, torch.Generator().manual_seed(0))
    torch.set_num_threads(2)
    try:
        beside = fit(data, family, BUDGET, torch.Generator().manual_seed(0))
        assert torch.get_num_threads() == 2
        assert all(map(torch.equal, alone.parameters(), beside.parameters()))
    finally:
        torch.set_num_threads(1)
