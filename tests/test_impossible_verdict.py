"""Data of probability zero are never sound."""

import pytest
import torch
from helpers import result
from torch import distributions as td

from sbi_sabc import SABC, Result, SABCWarning

RATE = td.Uniform(torch.ones(1), 5.0)


def counts(theta):
    return td.Poisson(theta.expand(-1, 3))


def test_a_negative_count_is_named_also_after_loading():
    with pytest.warns(SABCWarning, match=r"probability zero: x\[1\] is -1"):
        found = result(counts, RATE, [1.0, -1.0, 0.0], num_simulations=1_000)
    found.save("run.sabc")
    assert "x[1] is -1" in Result.load("run.sabc").verdict


@pytest.mark.long
def test_a_fraction_among_appended_counts_is_named():
    theta = RATE.sample((500,))
    inference = SABC(RATE, show_progress_bars=False)
    inference.append_simulations(theta, counts(theta).sample())
    with pytest.warns(SABCWarning, match=r"probability zero: x\[2\] is 3.5"):
        inference.sample((1,), x=[2.0, 4.0, 3.5])
