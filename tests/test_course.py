"""A smooth course with noise around it, whose columns are learned together."""

import pickle

import pytest
import torch
from helpers import assert_right, sabc
from torch import distributions as td

from sbi_sabc import thresholds
from sbi_sabc.statistics.course import fit_course, information_loss
from sbi_sabc.statistics.structure import Structure

TIMES = torch.linspace(0, 1, 300)
DESIGN = torch.stack([TIMES * 0 + 1, TIMES, (9 * TIMES).sin()], 1)


def regression(theta):
    return theta[:, :3] @ DESIGN.T + theta[:, 3:].exp() * torch.randn(len(theta), len(TIMES))


def test_a_regression_with_vague_priors_is_right_and_can_be_stored():
    torch.manual_seed(1)
    prior = td.Independent(td.Normal(torch.zeros(4), torch.tensor([100.0, 100, 100, 2])), 1)
    x = regression(torch.tensor([[3.0, -2, 1, -1]]))[0]
    covariance = (DESIGN.T @ DESIGN).inverse()
    slopes, freedom = covariance @ DESIGN.T @ x, len(x) - 3
    sd = ((x - DESIGN @ slopes).square().sum() / freedom).sqrt()
    means = torch.cat([slopes, sd.log()[None] + 0.5 / freedom])
    sds = torch.cat([sd * covariance.diag().sqrt(), torch.tensor([(2 * freedom) ** -0.5])])

    posterior = sabc(regression, prior).build_posterior()
    found = posterior.result(x)
    assert_right(found.sample((10_000,)), means, sds)
    assert "a smooth course in 3 directions" in str(found)
    assert not found.warnings

    fixed = {found.parameter_names[0]: float(means[0])}
    restored = pickle.loads(pickle.dumps(posterior)).result(x)
    assert restored.given(fixed).summary().equals(found.given(fixed).summary())


@pytest.mark.parametrize("has_hidden_information", [False, True])
def test_a_course_is_enough_only_if_nothing_else_tells_about_the_parameters(has_hidden_information):
    torch.manual_seed(0)
    theta, noise = torch.randn(2_500, 2), torch.randn(2_500, 100)
    if has_hidden_information:  # the noise echoes itself five steps later
        noise = noise + 0.2 * theta[:, 1:] * noise.roll(5, 1)
    values = theta[:, :1] * TIMES[::3] + noise
    course = fit_course(theta, values, torch.ones(len(theta), dtype=torch.bool), 1)
    assert course.basis.shape[1] == 1
    loss = information_loss(course, Structure("series", 100), theta, values)
    assert (loss > thresholds.COURSE_LOSS) == has_hidden_information
