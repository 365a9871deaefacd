"""The compiled kernels, against the torch code that they stand in for."""

import copy
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given as for_all
from hypothesis import strategies as st
from numba import njit

from sbi_sabc import compiling
from sbi_sabc.compiling.products import transpose, wide_product
from sbi_sabc.densities import fitting
from sbi_sabc.densities.mixture import Mixture, monomials
from sbi_sabc.emulation.compiled.optimiser import CompiledSoap
from sbi_sabc.emulation.compiled.steps import CompiledSteps
from sbi_sabc.emulation.law import Family
from sbi_sabc.emulation.optimiser import Pace, Soap, refresh
from sbi_sabc.emulation.recurrent import Sequence, fit_recurrent
from sbi_sabc.emulation.regression import fit
from sbi_sabc.emulation.scales import Columns
from sbi_sabc.emulation.steps import Batches, TorchSteps
from sbi_sabc.emulation.training import Dataset, TrainingBudget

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
    rows, trials = torch.randint(300, (2, 21)), data.values.shape[1]
    batches = Batches(data.inputs, data.values, torch.rand(300, trials), max(1, trials - 1))
    losses, gradients = TorchSteps(model, batches).gradients(rows, step)
    everything = model.each(data.inputs[:19], data.values[:1])
    for m in range(2):
        steps = CompiledSteps(model, m, batches)
        assert_close(steps.add_gradients(rows[m, None], step)(), losses[m])
        for own, expected in zip(
            steps.optimiser.gradients, of_member(model, gradients, m), strict=False
        ):
            assert_close(own[..., : expected.shape[2]], expected)
            assert not own[..., expected.shape[2] :].any()
    monkeypatch.setattr(compiling, "_load", lambda name: None)
    assert_close(everything, model.each(data.inputs[:19], data.values[:1]))


def of_member(model, gradients, m):
    holder = copy.deepcopy(model)
    for stack, gradient in zip(holder.parameters(), gradients, strict=False):
        stack.copy_(gradient)
    return holder.member_weights(m)[: len(gradients)]


def assert_close(own, expected):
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


@pytest.mark.parametrize("shape", [(2, 6, 5), (1, 19, 17), (1, 1, 4), (1, 310, 3)])
def test_the_optimiser(shape):
    plain = Soap(torch.ones(shape), 2)
    fast = CompiledSoap([torch.ones(shape)], [2], clips=False)
    for step in range(45):
        gradient = torch.randn(shape) * torch.linspace(1, 5, shape[2])
        pace = Pace.of(step, 0.01, 1.0)
        fast.gradients[0][..., : shape[2]] += gradient
        fast.step(pace)
        plain.step(gradient, pace)
        if pace.is_due:
            refresh([plain])
    assert_close(fast.weights[0] - 1, plain.weights - 1)


def test_whole_steps_on_wild_rows():
    columns, data = examples("real", 5, 1, torch.arange(5))
    model = fit_recurrent(data, Sequence.of_columns(5), columns, BUDGET, torch.default_generator)
    signs = -torch.ones(300, 1)
    signs[100:200], signs[200:] = -100, torch.nan  # to be clipped, and to be passed over
    batches = Batches(data.inputs, data.values, signs, 1)
    before, fast = copy.deepcopy(model), CompiledSteps(model, 1, batches)
    plain = TorchSteps(model, batches)
    for step, first in enumerate((0, 100, 200, 50)):
        rows, pace = torch.arange(first, first + 32).expand(2, -1), Pace.of(step, 0.001, 5.0)
        fast.take(rows[1:], step, pace)
        plain.take(rows, step, pace)
    for own, expected, old in zip(
        fast.weights[0], plain.weights[1], before.member_weights(1), strict=True
    ):
        assert_close(own - old, expected - old)


@pytest.mark.parametrize(("d", "count", "heavy"), [(1, 2, 1), (3, 5, 1), (8, 3, 1), (2, 4, 1e4)])
def test_expectation_maximisation(d, count, heavy, monkeypatch):
    """A heavy point leaves its component too few others, and the kernel hands that case back."""
    points, weights = torch.randn(1_003, d).double().cumsum(1), torch.rand(1_003).double()
    points[::2] = 3 + 1e-4 * points[::2]
    weights[1] *= heavy
    even, unit = torch.ones(count).double() / count, torch.eye(d).double().repeat(count, 1, 1)
    arguments = Mixture(even, points[:count], unit), monomials(points), weights, 8
    fast, fast_sizes = fitting._iterate(*arguments)
    monkeypatch.setattr(compiling, "_load", lambda name: None)
    plain, sizes = fitting._iterate(*arguments)
    assert_close(fast_sizes, sizes)
    torch.testing.assert_close(fast.log_prob(points), plain.log_prob(points), atol=0.01, rtol=1e-3)


@pytest.mark.long
def test_a_kernel_from_the_cache_gives_what_the_new_one_gave(tmp_path):
    script = (
        "import torch; from sbi_sabc.densities import fitting, sample; torch.manual_seed(0); "
        "points = sample.Sample.of(torch.randn(5_000, 3).exp(), torch.default_generator); "
        "print(fitting.Fit(points, 8).complete().means.tolist())"
    )
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True}
    new, cached = (subprocess.check_output([sys.executable, "-c", script], **options) for _ in "12")
    assert new == cached and list(tmp_path.rglob("*.kernel"))


@njit
def multiplied(a, b, flipped, out):
    transpose(b, flipped)
    wide_product(a, flipped, out)


@for_all(st.integers(0, 40), st.integers(1, 40), st.integers(1, 40))
def test_products_and_transposes_of_any_size(rows, inner, columns):
    width, depth = (-(-size // 16) * 16 for size in (columns, inner))
    a, b = torch.randn(rows, inner).numpy(), torch.randn(columns, depth).numpy()
    flipped, out = np.full((depth, width), np.nan, "f"), np.ones((rows + 1, width), "f")
    multiplied(a, b, flipped, out)
    np.testing.assert_allclose(out[:rows, :columns], 1 + a @ b[:, :inner].T, atol=1e-4)
    assert (out[rows:] == 1).all() and (out[:, columns:] == 1).all()


@for_all(st.lists(st.sampled_from([0.0, 0.01, 1.0]), min_size=1, max_size=70))
def test_the_search_for_drawn_rows(weights):
    cumulative = torch.tensor([weights]).double().cumsum(1)
    values = torch.cat([torch.rand(1, 50) * cumulative[0, -1], cumulative], 1)
    expected = TorchSteps.search(cumulative, values)
    assert torch.equal(CompiledSteps.search(cumulative, values), expected)


@pytest.mark.parametrize("is_recurrent", [False, True])
def test_threads_do_not_change_the_weights(is_recurrent):
    columns, data = examples("real", 40, 1, torch.arange(40))
    budget, family = TrainingBudget(members=3, steps=45, batch=32), Family("any", 1, False, 0.1)

    def results():
        generator = torch.Generator().manual_seed(0)
        if is_recurrent:
            model = fit_recurrent(data, Sequence.of_columns(40), columns, budget, generator)
        else:
            model = fit(data, family, budget, generator)
        return *model.parameters(), model.each(data.inputs, data.values[:9].transpose(0, 1))

    alone = results()
    torch.set_num_threads(2)
    try:
        assert all(map(torch.equal, alone, results()))
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
