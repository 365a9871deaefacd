import io
import re

import pandas as pd
import pytest
import torch
from helpers import Counted, noisy, result, sabc

from sbi_sabc import VariationalInfomax
from sbi_sabc.checks.misfit import Predictive
from sbi_sabc.diagnostics import plots
from sbi_sabc.diagnostics.csv_files import write_csv


@pytest.fixture(scope="module")
def found():
    return result(parameter_names=["mass", "charge"], statistic_names=["left", "right"])


def test_the_report_says_what_was_done(found):
    report = str(found)
    assert report.startswith("SABC result: Means are good to ±")
    assert report.index("charge") < report.index("  simulations") < report.index("[fine]")
    assert found.adjustment in report
    assert re.search(r"effective sample size \d", str(result(adjust=False)))
    assert "none found in 2 statistics" in report and "charge" in report


def test_an_unreachable_observation_names_its_statistics():
    simulator = Counted()
    with pytest.warns(UserWarning, match="cannot match right"):
        far = result(simulator, x=[0, 50], num_simulations=5_000, statistic_names=["left", "right"])
    assert far.misfit.names == ["right"] and simulator.rows <= 5_000
    assert far.left_out == ["right"] and abs(far.sample((2_000,))[:, 1].mean()) < 0.2
    assert far.with_all_data.sample((500,))[:, 1].mean() > 1.7


def test_learned_statistics_do_not_hide_a_misfit():
    def simulator(theta):
        return torch.cat([noisy(theta), torch.randn_like(theta)], 1)

    inference = sabc(simulator, statistics=VariationalInfomax())
    inference.train(max_num_epochs=5)
    with pytest.warns(UserWarning, match="cannot match"):
        assert inference.build_posterior().result([0, 0, 0, 7]).misfit.names == ["x[3]"]


@pytest.mark.parametrize("kind", ["normal", "skewed", "counts"])
def test_false_alarms_are_rare(kind):
    x = torch.randn(300, 501, 10)
    x = {"normal": x, "skewed": x.exp(), "counts": torch.poisson(0.05 * x.abs())}[kind]
    names = [str(i) for i in range(10)]
    alarms = sum(bool(Predictive(run[1:], run[0], names).misfit.names) for run in x)
    assert alarms <= 10  # 3 are expected at 1%


def test_the_cut_drops_the_farthest_particles(found):
    norms = found.distances.norm(dim=1)
    kept = found.cut(0.3)
    assert len(kept) == round(0.7 * len(norms))
    assert torch.equal(
        kept.unique(dim=0),
        found.particles[norms <= norms.sort().values[len(kept) - 1]].unique(dim=0),
    )


def test_exports_carry_the_names_and_the_draws(found):
    table = found.to_pandas(100, seed=0)
    assert table["charge"].tolist() == found.sample((100,), seed=0)[:, 1].tolist()
    assert (
        found.to_arviz(100, seed=0).posterior["mass"].values[0].tolist() == table["mass"].tolist()
    )


def test_the_plots_draw_and_carry_the_names(found):
    figures = (
        found.plot_history(),
        found.plot_posterior(found.particles, [0, 0]),
        found.plot_predictive(),
    )
    for figure, name in zip(figures, ("right", "charge", "left"), strict=True):
        figure.savefig(svg := io.StringIO(), format="svg")
        assert name in svg.getvalue()


def test_awkward_names_are_drawn_and_exported():
    names = ["draw", r"$\mu$ in $\euros{$ or $"]
    found = result(parameter_names=names, statistic_names=["$a_$", r"$\mu$"], num_simulations=500)
    for figure in (found.plot_history(), found.plot_posterior(), found.plot_predictive()):
        figure.savefig(svg := io.StringIO(), format="svg")
        assert "euros" in svg.getvalue() or "$a_$" in svg.getvalue()
    assert set(found.to_arviz(10).posterior) == {"draw_", names[1]}


def test_names_stay_apart_in_arviz():
    names = ["chain", "chain_"]
    found = result(parameter_names=names, num_simulations=500)
    exported, table = found.to_arviz(10, seed=0).posterior, found.to_pandas(10, seed=0)
    assert exported["chain_"].values[0].tolist() == table["chain_"].tolist()
    assert exported["chain__"].values[0].tolist() == table["chain"].tolist()


def test_names_stay_text_in_a_notebook():
    names = {"parameter_names": ["<script>", "a & b"], "statistic_names": ["<b>", "&"]}
    page = result(num_simulations=500, **names)._repr_html_()
    assert "<table" in page and "&lt;script&gt;" in page and "a &amp; b" in page
    assert "<script>" not in page and "<b>" not in page


def test_a_formula_stays_text_in_a_csv_file(tmp_path):
    table = pd.DataFrame({"=1+1": [-1.5, 2], "note": ["@x", "a\r=b"]}, index=["-k", "m"])
    write_csv(table, tmp_path / "table.csv", index=True)
    read = pd.read_csv(tmp_path / "table.csv", index_col=0)
    assert read.to_dict("list") == {"'=1+1": [-1.5, 2], "note": ["'@x", "a\r=b"]}
    assert list(read.index) == ["'-k", "m"]


def test_the_posterior_figure_takes_chosen_parameters_and_the_prior(found):
    figure = found.plot_posterior(parameters=["charge"], prior=True)
    assert [ax.get_xlabel() for ax in figure.axes] == ["charge"]
    assert [text.get_text() for text in figure.legends[0].texts] == ["prior", "SABC"]
    assert figure.axes[0].get_xlim()[1] > 1.5  # the posterior ends at 0.4
    with pytest.raises(ValueError, match="mass, charge"):
        found.plot_posterior(parameters=["spin"])


def test_only_a_parameter_that_spans_decades_gets_a_log_axis():
    uniform = torch.rand(5_000, 2)
    draws = torch.stack([10 ** (3 * uniform[:, 0]), uniform[:, 1]], 1)
    axes = plots.corner({"SABC": draws}, ["rate", "share"]).axes
    assert {ax.get_xlabel(): ax.get_xscale() for ax in axes[1:]} == {
        "rate": "log",
        "share": "linear",
    }


def test_many_parameters_are_all_drawn():
    names = [f"effect {i}" for i in range(50)]
    draws = torch.randn(1_000, 50) * torch.logspace(-2, 3, 50)
    axes = plots.corner({"SABC": draws}, names).axes
    assert [label.get_text() for ax in axes for label in ax.get_yticklabels()] == names


def test_the_figure_of_residuals_names_what_fails():
    figure = plots.residuals(torch.randn(80).cumsum(0) / 4, torch.randn(100, 80), ["memory"])
    assert [ax.get_title().split()[1] for ax in figure.axes] == ["like", "like", "unlike"]
    assert figure.axes[2].lines[0].get_ydata()[0] > 0.5
