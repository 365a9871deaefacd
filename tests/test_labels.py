"""Every labelled axis of pandas and xarray is matched by label, and can be rebuilt."""

import collections
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from helpers import PRIOR, assert_right, noisy, result, sabc
from hypothesis import given, settings
from hypothesis import strategies as st

from sbi_sabc import SABC, Result, SABCWarning
from sbi_sabc.problem.observation import checked, digest, in_order
from sbi_sabc.simulation.calls import Convention, read_output
from sbi_sabc.simulation.containers import (
    as_data,
    as_parameters,
    as_tensor,
    in_container,
    in_layout,
)
from sbi_sabc.simulation.packing import column_names

VALUES = np.arange(12.0).reshape(4, 3)
SITES = ["north", "east", "south"]
INDEXES = {
    "default": pd.RangeIndex(4),
    "years": pd.Index([1990, 1995, 1991, 2000], name="year"),
    "real": pd.Index([0.1, 0.2, 0.3, 0.7]),
    "text": pd.Index(list("wxyz")),
    "dates": pd.date_range("2020-03-28", periods=4, tz="Europe/Zurich"),
    "durations": pd.to_timedelta([1, 2, 3, 50], unit="h"),
    "periods": pd.period_range("2020-01", periods=4, freq="M"),
    "categories": pd.CategoricalIndex(list("wxyz")),
    "two levels": pd.MultiIndex.from_product([[1, 2], ["u", "v"]], names=["block", "arm"]),
}


def as_array(table):
    coordinates = {"time": list(table.index.to_flat_index().map(str)), "site": list(table.columns)}
    return xr.DataArray(table.to_numpy(), coordinates)


PANDAS = {
    "frame": lambda table: table,
    "dictionary of series": lambda table: dict(table.items()),
    "dictionary in two orders": lambda table: {
        name: column[:: 1 if name == "east" else -1] for name, column in table.items()
    },
}
XARRAY = {
    "array": as_array,
    "transposed": lambda table: as_array(table).T,
    "dataset": lambda table: as_array(table).to_dataset("site"),
    "frame": lambda table: as_array(table).to_pandas(),
}


def read(simulated, observed):
    """Return one simulation and an observation as the tensors that a run would compare."""
    x, layout = read_output(simulated, 1, None)
    return x, in_order(checked(observed), layout, None)


@settings(max_examples=120)
@given(
    st.data(),
    st.sampled_from([PANDAS, XARRAY]),
    st.sampled_from(list(INDEXES)),
    st.permutations(range(4)),
    st.permutations(range(3)),
)
def test_no_order_of_rows_or_columns_changes_the_data(data, holders, index, rows, columns):
    table = pd.DataFrame(VALUES, INDEXES[index], SITES)
    first, second = (holders[data.draw(st.sampled_from(list(holders)))] for _ in range(2))
    x, x_o = read(first(table), second(table.iloc[rows, columns]))
    assert torch.equal(x, x_o)


@pytest.mark.parametrize("index", INDEXES)
def test_tables_come_back_with_their_index(index):
    table = pd.DataFrame(VALUES, INDEXES[index], SITES)
    x, layout = read_output(table, 1, None)
    back = in_container(torch.cat([x, x + 1]), Convention(False, "row", layout=layout))
    assert back.index.names[0] == "simulation" and list(back.columns) == SITES
    assert list(back.loc[1].index) == list(table.index)
    assert np.array_equal(back.loc[1], VALUES + 1)


Pair = collections.namedtuple("Pair", "a b")
CUBE = xr.DataArray(
    np.arange(24.0).reshape(2, 4, 3),
    {"time": pd.date_range("2020", periods=4), "site": SITES},
    ["run", "time", "site"],
)


@pytest.mark.parametrize(
    "batch",
    [
        CUBE,
        CUBE.stack(place=["time", "site"]),
        xr.Dataset({"level": CUBE, "mean": CUBE.mean("time")}),
        pd.DataFrame({"a": [1.0, 2.0], "b": [3j, 4]}),
        pd.DataFrame(VALUES[:2], columns=[2001, 1999, 2000]),
        {"image": torch.ones(2, 3, 2), 7: np.arange(2.0)},
        Pair(np.ones((2, 3)), np.zeros((2, 3))),
        np.rec.fromarrays(VALUES[:2].T, names="a,b,c"),
        torch.tensor([[1 + 2j, 3j], [4, 5 - 1j]]),
    ],
    ids=lambda batch: type(batch).__name__,
)
def test_a_batch_comes_back_in_its_container(batch):
    x, layout = read_output(batch, 2, None)
    convention = Convention(False, "batch", layout=layout)
    back = in_container(x, convention)
    if hasattr(batch, "equals"):
        assert batch.equals(back)
    elif isinstance(batch, dict):
        assert all(np.array_equal(back[key], batch[key]) for key in batch)
    else:
        assert np.array_equal(back, batch)
    assert len(set(column_names(layout))) == x[0].numel()
    trials = in_container(torch.stack([x, x + 1, x + 2], 1), convention)
    assert read_output(trials, 6, layout)[0].sum() == 3 * (x + 1).sum()


def test_trials_may_be_a_list_a_dimension_or_tables_below_each_other():
    table = pd.DataFrame(VALUES, INDEXES["text"], SITES)
    trials = [table[::-1], (table + 1).iloc[[1, 0, 3, 2], ::-1]]
    stacked = xr.concat([as_array(table), as_array(table + 1)], "trial").T
    for observed in (trials, pd.concat(trials), stacked):
        x, x_o = read(table, observed)
        assert torch.equal(x_o, torch.cat([x, x + 1]))


def test_values_with_leading_axes_are_matched_too():
    x, layout = read_output(CUBE, 2, None)
    shuffled = (
        CUBE.expand_dims(case=5).isel(time=[2, 0, 3, 1]).transpose("site", "case", "run", ...)
    )
    assert torch.equal(in_layout(shuffled, layout), x.expand(5, -1, -1, -1))


def test_real_labels_may_differ_by_rounding():
    times = np.linspace(0, 1, 4)
    x, x_o = read(pd.Series(times, times), pd.Series(times, times.astype("float32"))[::-1])
    assert torch.equal(x, x_o)


def test_data_without_labels_go_by_position():
    table = pd.DataFrame(VALUES, INDEXES["years"], SITES)
    assert torch.equal(*read(table, table.reset_index(drop=True)))
    assert torch.equal(*read(table.reset_index(drop=True), table))
    assert torch.equal(*read(table, pd.DataFrame(VALUES)))


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (CUBE[0].assign_coords(site=["north", "east", "west"]), r"'site'.*\['south'\].*\['west'\]"),
        (CUBE[0, :3], r"'time'.*\['2020-01-04'\] are missing"),
        (CUBE[0].drop_vars("site").rename(site="town"), "'town' where 'site'"),
        (pd.DataFrame(VALUES.T), r"shape \(3, 4\)"),
        (CUBE[0] * 1j, "complex"),
    ],
)
def test_other_labels_are_refused_by_name(observed, message):
    with pytest.raises(ValueError, match=message):
        read(CUBE[0], observed)


def test_the_same_values_under_other_labels_are_another_observation():
    first, second = (checked(pd.Series([1.0, 2.0], index)) for index in ([5, 6], [6, 5]))
    plain = digest(torch.tensor([1.0, 2.0]))
    assert len({digest(first), digest(second), plain}) == 3
    assert digest(checked(pd.Series([1.0, 2.0]))) == plain


def test_parameters_go_by_label_in_every_container():
    table = pd.DataFrame(VALUES[:, :2], INDEXES["years"], ["p", "q"])
    array = xr.DataArray(table[["q", "p"]], dims=["draw", "name"])
    series = {"p": table["p"], "q": table["q"][::-1]}
    for theta in (array, array.T, array.to_dataset("name"), series):
        assert np.array_equal(as_parameters(theta, ["p", "q"]), table)


def by_site(theta):
    """Give a batch whose sites come in another order in every call."""
    x = xr.DataArray(noisy(theta).numpy(), {"site": ["a", "b"]}, ["run", "site"])
    return x[:, np.random.permutation(2)]


@pytest.mark.long
def test_a_run_matches_coordinates_and_keeps_them_in_its_file():
    x = xr.DataArray([-0.5, 1.0], {"site": ["b", "a"]})
    posterior = sabc(by_site, num_simulations=1_000).build_posterior()
    found = posterior.result(x)
    assert_right(found.sample((5_000,)), [1.0, -0.5])
    assert sorted(found.statistic_names) == ["a", "b"]
    found.save("run.sabc")
    convention = Result.load("run.sabc")._state.info.probe.convention
    assert in_container(torch.zeros(3, 2), convention).dims == ("run", "site")
    twin = pickle.loads(pickle.dumps(posterior))
    assert twin.result({"a": 1.0, "b": -0.5}).num_simulations == found.num_simulations
    batch = twin.sample_batched((2_000,), xr.concat([x, x], "case").T)
    assert_right(batch[:, 1], [1.0, -0.5])


def test_a_run_matches_the_rows_of_a_table():
    def simulator(theta):
        return pd.DataFrame({"level": noisy(theta.reshape(2)).numpy()}, index=[1990, 1991])

    x = pd.DataFrame({"level": [-0.5, 1.0]}, index=[1991, 1990])
    found = result(simulator, x=x, num_simulations=1_000)
    assert_right(found.sample((5_000,)), [1.0, -0.5])
    assert found.statistic_names == ["level[1990]", "level[1991]"]


def test_complex_values_count_as_their_two_parts():
    def simulator(theta):
        return torch.view_as_complex(noisy(theta))

    found = result(simulator, x=1 - 0.5j, num_simulations=1_000)
    assert_right(found.sample((5_000,)), [1.0, -0.5])
    assert found.statistic_names == ["x[0].real", "x[0].imag"]


def test_the_parts_of_a_complex_observation_do_not_pass_for_trials():
    with pytest.raises(ValueError, match="complex, but the simulations were real"):
        result(x=[1j, 2j])


def test_a_batch_keeps_its_labels_until_the_simulator_shows_its_order(tables):
    theta, x = tables
    runs = sabc().append_simulations(theta, x).build_posterior()._runs
    _, second = runs.batch(x[:2])
    layout = read_output(x[["b", "a"]], 300, None)[1]
    assert in_order(second, layout, None).tolist() == [[x["b"][1], x["a"][1]]]


def test_lists_may_hold_failures_and_complex_numbers():
    assert as_data([[1, 2], None, np.nan]).isnan().tolist() == [[False] * 2, [True] * 2, [True] * 2]
    assert as_data([{"a": [1, 2]}, None])["a"].shape == (2, 2)
    assert as_tensor([[1j], [2], None]).nan_to_num(9).tolist() == [[[0, 1]], [[2, 0]], [[9, 9]]]


def test_real_output_of_a_complex_simulator_has_no_imaginary_part():
    x, layout = read_output(np.array([1j, 2]), 1, None)
    assert read_output(np.array([1.0, 2.0]), 1, layout)[0].tolist() == [[1, 0], [2, 0]]
    assert in_order(torch.tensor([1.0, 2.0]), layout, None).tolist() == [[1, 0], [2, 0]]


@pytest.fixture
def tables():
    torch.manual_seed(0)
    theta = PRIOR.sample((300,))
    x = pd.DataFrame(noisy(theta).numpy(), columns=["a", "b"])
    return pd.DataFrame(theta.numpy(), columns=["p", "q"]), x


def appended(theta, x, **options):
    return SABC(PRIOR).append_simulations(theta, x, **options).get_simulations()[:2]


def are_paired(theta, x):
    return bool((theta - x).abs().max() < 0.5)


@pytest.mark.parametrize("index", [None, range(900, 0, -3), [f"run {i}" for i in range(300)]])
def test_appended_rows_are_paired_by_their_index(tables, index):
    theta, x = tables if index is None else (table.set_axis(index) for table in tables)
    assert are_paired(*appended(theta, x.sample(frac=1, random_state=0)))
    assert are_paired(*appended(theta.sample(frac=1, random_state=0), x))
    array = xr.DataArray(x[::-1], dims=["run", "site"]).T
    assert are_paired(*appended(xr.DataArray(theta, dims=["run", "name"]), array))
    inference = SABC(PRIOR).append_simulations(theta, x[::-1], conditions=x["a"].sample(frac=1))
    joined = inference._appended.x
    assert torch.equal(joined[:, 0], joined[:, 1])
    assert are_paired(*inference.get_simulations()[:2])


def test_data_simulated_from_a_shuffled_table_keep_their_order(tables):
    theta = tables[0].sample(frac=1, random_state=0)
    assert are_paired(*appended(theta, tables[1].loc[theta.index].reset_index(drop=True)))
    with pytest.warns(SABCWarning, match="were matched by it"):
        appended(theta, pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2))))


def test_rows_that_cannot_be_paired_are_refused(tables):
    theta, x = (table.set_axis(range(1, 301)) for table in tables)
    with pytest.raises(ValueError, match=r"theta and x.*\[1\] are missing, and \[301\]"):
        appended(theta, x.set_axis(range(2, 302)))
    twice = [1, 2] * 150
    with pytest.raises(ValueError, match="more than once"):
        appended(theta.set_axis(twice), x.set_axis(twice)[::-1])


def test_later_tables_take_the_order_of_the_first(tables):
    theta, x = tables
    cube = xr.DataArray(x.to_numpy(), {"site": [7, 3]}, ["run", "site"])
    inference = SABC(PRIOR).append_simulations(theta[:150], cube[:150])
    inference.append_simulations(theta[150:].iloc[:, ::-1], cube[150:, ::-1].T)
    assert are_paired(*inference.get_simulations()[:2])
    layout = read_output(x.set_axis([3, 7], axis=1), 300, None)[1]
    assert np.array_equal(inference._appended.ordered(layout), x.iloc[:, ::-1])
