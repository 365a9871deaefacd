import math
import time
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import torch
from helpers import PRIOR, X_O, Counted, noisy
from scipy import stats
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier

from sbi_sabc import compare
from sbi_sabc.benchmark import c2st, h_min, mmd, timing
from sbi_sabc.benchmark.cluster import Wait, busy_share
from sbi_sabc.benchmark.scale import measure
from sbi_sabc.benchmark.workloads import workload
from sbi_sabc.cli import parser as cli
from sbi_sabc.comparison import baselines
from sbi_sabc.comparison.methods import METHODS
from sbi_sabc.comparison.scores import Judge, error

QUIET = {"show_progress_bars": False, "num_samples": 300}


def test_c2st_reaches_the_bayes_accuracy():
    x, y = torch.randn(2, 2_000, 2)
    assert c2st(x, y) == pytest.approx(0.5, abs=0.03)
    assert c2st(x, y + torch.tensor([1.0, 0])) == pytest.approx(stats.norm.cdf(0.5), abs=0.03)


@pytest.mark.long
@pytest.mark.parametrize("d", [1, 2])
def test_c2st_gives_scikit_learns_score(d):
    x, y = torch.randn(2, 550, d) * torch.tensor([1, 1.5])[:, None, None]
    data = ((torch.cat([x, y]) - x.mean(0)) / x.std(0)).numpy()
    classifier = MLPClassifier((10 * d, 10 * d), max_iter=10_000, random_state=1)
    folds = KFold(5, shuffle=True, random_state=1)
    scores = cross_val_score(classifier, data, [0] * 550 + [1] * 550, cv=folds)
    assert c2st(x, y) == pytest.approx(scores.mean(), abs=0.002 if d == 1 else 0.015)


def test_mmd_matches_its_closed_form():
    x, y = torch.randn(2, 4_000, 1)
    square = 2 * stats.norm.ppf(0.75) ** 2  # of the median distance
    exact = 2 * (square / (square + 2)) ** 0.5 * (1 - math.exp(-1 / (2 * (square + 2))))
    assert mmd(x, y + 1) == pytest.approx(exact, rel=0.15) and abs(mmd(x, y)) < 0.002


def test_h_min_runs_from_zero_to_log_two():
    x, y = torch.randn(2, 1_500, 2)
    assert abs(h_min(x, y)) < 0.06 and h_min(x, y + 50) == pytest.approx(math.log(2), abs=0.07)


def test_error_and_predictive_distance_have_known_values():
    theta = 3 + 4 * torch.randn(100_000, 1)
    assert error(theta, torch.zeros(1), torch.tensor([2.0])) == pytest.approx(2.5, rel=0.01)
    judge = Judge(PRIOR, noisy, X_O, None, None)
    # The median norm of two normals of sd 0.1, over √2 and the prior predictive's robust sd.
    exact = 0.1 * math.log(2) ** 0.5 / (2 / 1.35)
    assert judge.scores(torch.zeros(200, 2), None)["predictive"] == pytest.approx(exact, rel=0.25)


@pytest.mark.long
def test_every_method_runs_within_its_budget(monkeypatch):
    monkeypatch.setitem(
        baselines.PRESETS,
        "default",
        replace(
            baselines.Preset(), max_epochs=3, flow="maf", flow_layers=1, chains=20, warmup_steps=2
        ),
    )
    found = compare(
        PRIOR,
        noisy,
        X_O,
        600,
        methods=METHODS,
        rounds=2,
        reference=0.1 * torch.randn(100, 2),
        **QUIET | {"num_samples": 100},
    )
    table = found.table.set_index("method")
    assert (table["status"] == "ok").all(), table["status"].tolist()
    assert table["simulations"].between(450, 600).all() and table["mmd"].idxmin() == "sabc"


def test_a_comparison_resumes_and_refuses_another_problems_folder():
    options = {"methods": ["sabc", "smc_abc"], "true_parameters": X_O, "out": "out"} | QUIET
    first, simulator = compare(PRIOR, noisy, X_O, 1_000, **options), Counted()
    assert compare(PRIOR, simulator, X_O, 1_000, **options).table.equals(first.table)
    assert simulator.rows < 300 and first.agreement.shape == (2, 2)
    assert {"error", "predictive"} <= set(pd.read_csv("out/comparison.csv"))
    with pytest.raises(ValueError, match="another budget"):
        compare(PRIOR, noisy, X_O, 2_000, **options)


@pytest.mark.long
def test_failures_and_time_outs_are_rows():
    def simulator(theta):
        if len(theta) > 900:
            raise OverflowError("too many")
        return theta + 0.1 * torch.randn_like(theta)

    table = compare(PRIOR, simulator, X_O, 1_000, methods=["apt", "sabc"], **QUIET).table
    assert table["status"].tolist() == ["failed: OverflowError: too many", "ok"]

    def stuck(theta):
        time.sleep(600 * (len(theta) > 900))
        return theta

    table = compare(PRIOR, stuck, X_O, 1_000, methods=["npe"], timeout=1, **QUIET).table
    assert table["status"][0].startswith("timed out")


@pytest.mark.long
def test_the_compare_command_writes_its_files(capsys):
    command = "compare jansen_rit --methods sabc_multi --num-simulations 1e3 --out out"
    assert cli.main(command.split()) == 0
    assert {"comparison.csv", "posteriors.png", "accuracy.png"} <= {
        p.name for p in Path("out").iterdir()
    }
    assert "sabc_multi" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["SN_y_tot_V2.0.csv", "SN_m_tot_V2.0.csv", "SN_Usoskin.csv"])
@pytest.mark.long
def test_the_run_command_on_the_real_records(name, data):
    arguments = [
        "run",
        "solar_dynamo",
        "--observation",
        str(data / "sunspots" / name),
        "--out",
        "out",
    ]
    assert (
        cli.main(
            [*arguments, "--preset", "paper", "--num-particles", "100", "--num-simulations", "2000"]
        )
        == 0
    )
    assert list(pd.read_csv("out/posterior.csv")) == ["tau", "T", "N_d", "sigma", "B_max"]
    assert "final cut" in Path("out/report.txt").read_text() and Path("out/predictive.png").exists()


def test_a_bad_command_ends_in_a_message(capsys):
    assert cli.main(["run", "solar_dynamo", "--observation", "missing.csv"]) == 2
    assert "missing.csv" in capsys.readouterr().err


@pytest.mark.long
def test_the_benchmarks_run_at_a_small_size():
    for command in (
        "accuracy --tasks gaussian_mixture --budgets 3000 --observations 2",
        "coverage --tasks gaussian_linear --num-simulations 1000 --truths 3",
        "raw --problems gaps --observations 1",
        "conditions --cases regression --seeds 1",
    ):
        assert cli.main(["benchmark", *command.split(), "--out", "out"]) == 0
    assert pd.read_csv("out/accuracy.csv")["c2st"][0] < 0.65
    assert pd.read_csv("out/coverage.csv")["width"][0] < 1.5
    assert pd.read_csv("out/raw.csv")["right"].all() and Path("out/accuracy.png").exists()
    assert pd.read_csv("out/conditions.csv")["shift"][0] < 0.6
    row = measure(2, 2, False, {"num_simulations": 5_000})[0]
    assert 0.87 < row["narrowest"] <= row["widest"] < 1.13


def test_a_timed_job_runs_under_the_package_that_it_is_given(tmp_path):
    (tmp_path / "sbi_sabc").mkdir()
    (tmp_path / "sbi_sabc" / "__init__.py").write_text("NAME = 'other'")
    work = workload("influenza")

    def job():
        import sbi_sabc

        x = work.simulator(work.prior.sample((3,)))
        return {"name": sbi_sabc.NAME, "shape": x.shape, "threads": torch.get_num_threads()}

    found = timing.in_new_process(job, checkout=tmp_path)
    assert found.pop("megabytes") > 50 and found == {
        "name": "other",
        "shape": [3, 14],
        "threads": 1,
    }
    with pytest.raises(ValueError, match="folder of a checkout"):
        timing.in_new_process(job, checkout=tmp_path / "sbi_sabc")


def test_the_busy_share_counts_idle_turns():
    assert busy_share([Wait(20, 0)], 10) == 1
    assert busy_share([Wait(11, 0), Wait(2, 0, 2)], 10) == 13 / 40
    assert busy_share([Wait(32, 0, 8)], 10) == 32 / 80
