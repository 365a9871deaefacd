"""A run whose loop is turned by hand."""

import functools
import json
import math
import os
import pickle
import runpy
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from helpers import PRIOR, X_O, assert_right, noisy
from hypothesis import given, settings
from hypothesis import strategies as st
from sbi.utils import BoxUniform
from scipy import stats
from stand_in import DEVICE, stand_in
from torch.distributions import Normal

from sbi_sabc import SABC, Result, SABCPosterior, SABCWarning

NAMES = ["a", "b"]


def trainer(prior=PRIOR, **options):
    options = {"seed": 0, "show_progress_bars": False, "parameter_names": NAMES} | options
    return SABC(prior, **options)


def theta_of(jobs):
    return torch.tensor(jobs[NAMES].to_numpy(), device="cpu")


def seeded_data(jobs):
    """Data that depend on each job alone, as those of an outside program do."""
    noise = [np.random.default_rng(seed).normal(size=2) for seed in jobs["seed"]]
    return jobs[NAMES].to_numpy() + 0.1 * np.reshape(noise, (-1, 2))


def turned(simulator=noisy, x=X_O, batches=(400,) * 4, returning=1.0, inference=None, **asking):
    inference = inference or trainer()
    for size in batches:
        jobs = inference.ask(size, x=x, **asking).sample(frac=returning, random_state=0)
        inference.tell(jobs.index, simulator(theta_of(jobs)))
    return inference


def draws_of(inference, x=X_O, **options):
    return inference.build_posterior().result(x, **options).sample((10_000,), seed=0)


def test_jobs_have_ids_parameters_and_seeds_that_any_program_can_read():
    inference = trainer()
    first, second = inference.ask(30, x=X_O), inference.ask(5)
    jobs = pd.concat([first, second])
    assert list(jobs.columns) == ["a", "b", "seed"] and jobs.index.name == "id"
    assert list(jobs.index) == list(range(35))
    assert jobs["seed"].is_unique and jobs["seed"].between(0, 2**31 - 1).all()
    assert jobs["a"].is_unique
    inference.tell(first.index[10:], seeded_data(first[10:]))
    pd.testing.assert_frame_equal(inference.pending, pd.concat([first[:10], second]))


def test_a_parameter_that_counts_is_written_as_an_integer():
    jobs = trainer([stats.randint(1, 9), stats.norm()]).ask(50, x=X_O)
    assert [dtype.kind for dtype in jobs.dtypes] == ["i", "f", "i"]


def test_a_large_error_comes_with_the_number_of_jobs_that_would_mend_it(monkeypatch):
    result = turned(batches=(400, 400)).build_posterior().result(X_O)
    error = result._state.answer.uncertainty.relative_error
    monkeypatch.setattr("sbi_sabc.thresholds.MOST_ERROR", error / 3)
    monkeypatch.setattr("sbi_sabc.thresholds.MOST_SD_ERROR", 1.0)
    assert "so ask for more" in result.verdict
    assert "About 6,400 more simulations are needed" in result.verdict


@pytest.mark.long
def test_every_tensor_is_made_on_its_own_device(monkeypatch):
    def simulator(theta):
        return Normal(theta, 0.1)

    with torch.device("meta"):
        draws = draws_of(turned(simulator, batches=(300,) * 3))
    assert_right(draws)
    with stand_in(monkeypatch):
        draws = draws_of(turned(batches=(300,) * 4, inference=trainer(device=DEVICE)))
    assert_right(draws)


def test_jobs_that_never_return_count_for_nothing():
    inference = turned(returning=0.7)
    result = inference.build_posterior().result(X_O)
    assert_right(result.sample((10_000,), seed=0))
    assert (result.num_simulations, result.num_failed, result.warnings) == (1_120, 0, [])
    assert "3,400 more simulations" in result.verdict and "480" in result.verdict
    assert (theta_of(inference.ask(200)).abs().median(0).values < 0.3).all()


@pytest.mark.long
def test_nan_means_that_the_model_fails_there():
    inference = turned(lambda theta: noisy(theta).where(theta[:, :1] > 0, math.nan))
    with pytest.warns(SABCWarning, match="simulations failed"):
        draws = draws_of(inference)
    assert (draws[:, 0] > -0.02).double().mean() > 0.97
    assert_right(draws, [0.1 * (2 / math.pi) ** 0.5, 0], [0.1 * (1 - 2 / math.pi) ** 0.5, 0.1])


@functools.cache
def _told_in_one_go():
    inference = trainer()
    jobs = inference.ask(40, x=X_O)
    data = seeded_data(jobs)
    data[:3] = np.nan
    return jobs, data, inference.tell(jobs.index, data).ask(20)


@settings(max_examples=8)
@given(st.permutations(range(40)), st.lists(st.integers(0, 40), max_size=4), st.booleans())
def test_the_order_of_telling_and_saving_leave_no_trace(order, cuts, repeats):
    (jobs, data, expected), inference = _told_in_one_go(), trainer()
    inference.ask(40, x=X_O)
    ends = [0, *sorted(cuts), 40]
    for start, end in zip(ends, ends[1:], strict=False):
        ids = order[0 if repeats else start : end]
        inference.tell(ids, [None if i < 3 else data[i] for i in ids])
        inference = pickle.loads(pickle.dumps(inference))
    pd.testing.assert_frame_equal(inference.ask(20), expected)
    assert np.array_equal(inference.get_simulations()[0], jobs[NAMES][3:])


def test_a_file_carries_the_run_and_a_look_at_the_posterior_changes_nothing(tmp_path):
    plain, path = trainer(), tmp_path / "run.pkl"
    trainer().save(path)
    late = None
    for _ in range(3):
        jobs, inference = plain.ask(300, x=X_O), SABC.load(path)
        pd.testing.assert_frame_equal(inference.ask(300, x=[0.0, 0.0]), jobs)
        inference.save(path)
        inference = SABC.load(path)
        now, late = pd.concat([late, jobs[:200]]), jobs[200:]
        for each in (plain, inference):
            each.tell(now, seeded_data(now))
        draws = draws_of(inference)
        inference.save(path)
    assert torch.equal(draws, draws_of(plain))
    assert list(SABC.load(path).pending.index) == list(late.index)


def test_a_posterior_stays_as_it_was_built_and_can_be_saved(tmp_path):
    inference = turned(batches=(400, 400))
    posterior = inference.build_posterior()
    posterior.save(tmp_path / "posterior.pt")
    turned(batches=(100,), inference=inference)
    loaded = SABCPosterior.load(tmp_path / "posterior.pt").result(X_O)
    assert loaded.num_simulations == posterior.result(X_O).num_simulations == 800
    assert inference.build_posterior().result(X_O).num_simulations == 900
    loaded.save(tmp_path / "result.sabc")
    assert Result.load(tmp_path / "result.sabc").verdict == loaded.verdict
    assert loaded.predict(50, seed=0).shape == (50, 2)


@pytest.mark.parametrize(
    "ids, data, message",
    [
        ([6, 30], np.ones((2, 2)), r"No job has the ids \[30\]"),
        ([6, -1], np.ones((2, 2)), r"No job has the ids \[-1\]"),
        ([6.5], np.ones((1, 2)), r"No job has the ids \[6.5\]"),
        (["job 6"], np.ones((1, 2)), "whole numbers"),
        ([6, 0], np.ones((2, 2)), r"jobs \[0\] were told before"),
        ([6, 0], [[1.0, 1.0], None], r"jobs \[0\] were told before"),
        ([6, 6], np.eye(2), r"jobs \[6\] were told before"),
        ([6, 7], np.ones((3, 2)), "one row for each of the 2 ids"),
        ([6, 7], np.ones((2, 3)), r"must have the shape \(2,\)"),
        ([6, 7], pd.DataFrame(np.ones((2, 2)), index=[6, 8]), "cannot be paired"),
    ],
)
def test_a_wrong_call_stores_nothing_and_loses_nothing(ids, data, message):
    inference = trainer()
    jobs = inference.ask(30, x=X_O)
    inference.tell(jobs.index[:5], seeded_data(jobs[:5]))
    with pytest.raises(ValueError, match=message):
        inference.tell(ids, data)
    assert list(inference.pending.index) == list(range(5, 30))
    inference.tell(jobs.index, seeded_data(jobs))
    assert np.array_equal(inference.get_simulations()[1], seeded_data(jobs))


def test_what_cannot_work_is_refused_with_the_remedy():
    for inference, message in (
        (SABC(), "Give one to SABC"),
        (trainer(simulator=noisy), "Leave out simulator="),
        (trainer(refine=False), "Leave out refine=False"),
        (trainer(parameter_names=["a", "seed"]), "need other names"),
    ):
        with pytest.raises(ValueError, match=message):
            inference.ask(10, x=X_O)
        assert inference.pending.empty
    inference = trainer()
    with pytest.raises(ValueError, match="Call ask first"):
        inference.tell([0], [[0.0, 0.0]])
    with pytest.raises(ValueError, match="needs the observation"):
        inference.ask(10)
    jobs = inference.ask(10, x=X_O)
    with pytest.raises(ValueError, match="another observation"):
        inference.ask(10, x=X_O + 1)
    with pytest.raises(ValueError, match="there are 0. Of 10 jobs, 10 have not returned"):
        inference.build_posterior().result(X_O)
    with pytest.raises(ValueError, match=r"observation x has the shape \(2,\)"):
        inference.tell(jobs.index, np.ones((10, 3)))
    inference.tell(jobs.index, seeded_data(jobs))
    with pytest.raises(ValueError, match="needs 20 simulations .* there are 10"):
        inference.build_posterior().result(X_O)
    with pytest.raises(ValueError, match="of the data that were told"):
        inference.append_simulations(PRIOR.sample((5,)), torch.randn(5, 3))
    assert len(inference.get_simulations()[0]) == 10


def test_labelled_data_are_matched_by_their_columns_and_their_index():
    inference = trainer()
    jobs = inference.ask(40, x={"low": 0.0, "high": 0.5})
    table = pd.DataFrame(seeded_data(jobs), jobs.index, ["low", "high"])
    inference.tell(0, None)
    inference.tell(jobs.index[1:10], table[1:10][::-1])
    inference.tell(jobs.index[10:20], table[10:20][["high", "low"]].reset_index(drop=True))
    inference.tell(range(20, 25), xr.Dataset.from_dataframe(table[20:25][::-1]))
    inference.tell(range(25, 30), {i: table.loc[i].to_dict() for i in range(29, 24, -1)})
    inference.tell(range(30, 35), table[30:35].to_dict("records"))
    for i in range(35, 40):
        inference.tell(i, table.loc[i][::-1])
    assert np.array_equal(inference.get_simulations()[1], table[1:])


@pytest.mark.parametrize("x", [X_O, torch.tensor([[0.1, math.nan], [-0.1, 0.0]])], ids=str)
def test_a_distribution_gives_the_exact_posterior_and_evidence_though_jobs_are_lost(x):
    inference = turned(lambda theta: Normal(theta, 0.1), x, (500,) * 3 + (2_500,), returning=0.6)
    result = inference.build_posterior().result(x)
    assert "as the noise is known" in repr(result) and not result.warnings
    assert_right(result.sample((10_000,), seed=0), 0, 0.1 / x.view(-1, 2).isfinite().sum(0) ** 0.5)
    exact = -math.log(16) + (
        float(Normal(0, 0.1 * 2**0.5).log_prob(x[0, 0] * 2)) if x.ndim > 1 else 0
    )
    evidence = result.evidence()
    assert abs(evidence.log_evidence - exact) < 4 * evidence.standard_error


def test_distributions_may_come_one_by_one_and_again():
    inference = trainer()
    theta = theta_of(inference.ask(6, x=X_O))
    inference.tell([0, 1, 2], [Normal(theta[0], 0.1), None, Normal(theta[2], 0.1)])
    inference.tell(3, Normal(theta[3], 0.1))
    before = inference.get_simulations()[1]
    inference.tell(range(2, 6), Normal(theta[2:], 0.1))
    with pytest.raises(ValueError, match="told before"):
        inference.tell(3, Normal(theta[3], 0.2))
    told, x, _ = inference.get_simulations()
    assert torch.equal(x[:3], before) and len((x - told).unique()) == 10


@pytest.mark.long
def test_hidden_randomness_behind_a_distribution_is_found():
    x = torch.tensor([[0.1, 0.1], [-0.1, -0.1], [0.05, -0.05], [-0.05, 0.05]])
    inference = turned(lambda theta: Normal(noisy(theta), 0.1), x, (1_000,) * 4)
    result = inference.build_posterior().result(x)
    assert "hidden randomness" in repr(result)
    assert_right(result.sample((10_000,), seed=0), 0, 0.02**0.5 / 2)


def test_weights_warn_if_the_jobs_that_are_out_have_other_parameters():
    inference = trainer()
    for size in (500, 500, 4_000):
        jobs = inference.ask(size, x=X_O)
        quick = jobs[jobs["a"] < 0.1] if size > 500 else jobs
        inference.tell(quick, Normal(theta_of(quick), 0.1))
    with pytest.warns(SABCWarning, match="have other parameters than the rest"):
        draws_of(inference)
    inference.tell(inference.pending, Normal(theta_of(inference.pending), 0.1))
    assert_right(draws_of(inference))


@pytest.mark.long
def test_a_gap_in_the_observation_is_left_out_and_can_be_filled():
    x = torch.tensor([0.0, 0.0, math.nan])
    inference = turned(lambda theta: noisy(theta[:, [0, 1, 1]]), x)
    result = inference.build_posterior().result(x)
    assert_right(result.sample((10_000,), seed=0))
    assert_right(result.impute(4_000, seed=0)[:, 2], 0, 0.1 * 2**0.5)


@pytest.mark.long
def test_each_job_is_one_trial_under_its_own_conditions():
    doses = pd.DataFrame({"dose": [-2, -1, 0, 1, 2] * 2})
    x, inference = 0.5 + 0.3 * doses["dose"].to_numpy(), trainer()
    x = x + 0.2 * np.repeat([1, -1], 5)
    for _ in range(3):
        jobs = inference.ask(4_000, x=x, conditions=doses).sample(frac=0.9, random_state=0)
        noise = 0.2 * torch.randn(len(jobs)).numpy()
        inference.tell(jobs.index, jobs["a"] + jobs["b"] * jobs["dose"] + noise)
    assert list(jobs) == ["a", "b", "dose", "seed"] and jobs["dose"].dtype == np.int64
    draws = draws_of(inference, x, conditions=doses)
    assert_right(draws, [0.5, 0.3], [0.2 / 10**0.5, 0.2 / 20**0.5])
    assert set(inference.ask(800).groupby(NAMES).size()) == {10}  # whole sets, as in a last round


@pytest.mark.long
def test_appended_rows_aim_the_first_batch_and_told_ones_serve_other_requests():
    theta = PRIOR.sample((1_000,))
    inference = trainer().append_simulations(theta, Normal(theta, 0.1))
    assert_right(inference.get_simulations()[1] - theta)
    jobs = inference.ask(500, x=X_O)
    assert (theta_of(jobs).abs().median(0).values < 0.5).all()  # the prior's is one
    inference.tell(jobs, seeded_data(jobs))
    assert inference.get_simulations()[2].flatten().tolist() == [True] * 1_000 + [False] * 500
    assert_right(draws_of(inference))
    assert_right(draws_of(inference, torch.tensor([1.0, -1.0])), [1, -1])
    half = inference.build_posterior(prior=BoxUniform(torch.tensor([0, -2.0]), 2 * torch.ones(2)))
    mean, sd = 0.1 * (2 / math.pi) ** 0.5, 0.1 * (1 - 2 / math.pi) ** 0.5
    assert_right(half.sample((10_000,), x=X_O), [mean, 0], [sd, 0.1])


def test_one_job_at_a_time_works_too():
    inference = turned(batches=(200,) + (1,) * 60)
    theta = inference.get_simulations()[0][200:]
    assert (theta.abs().median(0).values < 0.5).all() and len(theta.unique()) == 120


def test_a_program_that_adds_no_noise_is_named_before_the_next_batch():
    inference = turned(lambda theta: theta.sin(), batches=(300,))
    with pytest.warns(SABCWarning, match="no noise of their own"):
        inference.ask(100)


@pytest.mark.long
@pytest.mark.parametrize("knows_noise", [False, True])
def test_a_misfit_is_named(knows_noise):
    def simulator(theta):
        law = Normal(theta.repeat(1, 3), 0.1)
        return law if knows_noise else law.sample()

    x = torch.tensor([0.0, 0.0, 0.0, 0.0, 0.0, 1.0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SABCWarning)
        result = turned(simulator, x, (700,) * 4).build_posterior().result(x)
    assert result.verdict.startswith("The model does not fit") and "x[5]" in result.verdict


SBATCH = """#!{python}
import json, sys
with open("queue.jsonl", "a") as queue:
    print(json.dumps(sys.argv[1:]), file=queue)
print("7;cluster")
"""


@pytest.mark.long
def test_the_recipe_for_job_arrays_runs_against_a_stand_in_for_sbatch(tmp_path, monkeypatch):
    (tmp_path / "sbatch").write_text(SBATCH.format(python=sys.executable))
    (tmp_path / "sbatch").chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("SLURM_ARRAY_TASK_COUNT", "4")
    recipe, queue = Path(__file__).parents[1] / "docs/recipes/slurm_sbatch.py", Path("queue.jsonl")
    runpy.run_path(str(recipe))
    while queue.exists():
        array, follower = map(json.loads, queue.read_text().splitlines())
        queue.unlink()
        assert "--array=0-3" in array and "--dependency=afterany:7" in follower
        for task in range(3):  # the last task is always lost
            monkeypatch.setenv("SLURM_ARRAY_TASK_ID", str(task))
            subprocess.run(shlex.split(array[-1]), check=True)
        runpy.run_path(shlex.split(follower[-1])[1])
    result = Result.load("result.sabc")
    assert result.num_simulations == 600
    assert_right(result.sample((10_000,), seed=0), [1.0, -0.5])
