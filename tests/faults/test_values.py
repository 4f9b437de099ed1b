"""No value may change on its way in or out."""

import datetime

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

import phmc_jax as phmc
from phmc_jax import SamplingWarning, models
from phmc_jax import penalties as p
from phmc_jax._core import machine as _machine
from phmc_jax.run.storage import archive
from tests.models.given import result_of
from tests.truth import KEY, assert_mean, rng, slopes_along_rays, squares

LIBRARIES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "pyarrow": pa.table}
COLUMNS = {"dose": [1.0, 2.0, 3.0, 5.0], "age": [40, 31, 52, 47], "male": [True, False, True, True]}
Y = [0.5, 1.0, 2.0, 2.5]


def in_billions(x, y):
    return squares(x, y / 1e9)


# These have as many entries as DAYS, so that the tests of both share one compiled sampler.
WIDE = np.arange(3, 8) * 10**9


@pytest.mark.parametrize("wide", [WIDE, WIDE.tolist()], ids=["array", "list"])
def test_wide_integers(wide):
    target = phmc.Target(in_billions, args=(wide,))
    assert_mean(phmc.sample(KEY, target, np.zeros(5)).draws, WIDE / 1e9)


def test_one_wide_integer():
    mode = phmc.find_map(phmc.Target(in_billions, args=(5 * 10**9,)), np.zeros(2))
    np.testing.assert_allclose(mode.position, 5.0, 1e-4)


def test_timestamps_that_float32_cannot_tell_apart():
    target = phmc.Target(lambda x, t: squares(x, t - t[0]), args=(1.7e9 + np.arange(3.0),))
    with pytest.raises(SamplingWarning, match=r"coarse.*args\[0\]"):
        phmc.sample(KEY, target, np.zeros(3))


DAYS = pd.date_range("2024-03-01", periods=5)


@pytest.mark.parametrize(
    "days",
    [DAYS, DAYS.to_numpy(), DAYS.to_period(), DAYS.tz_localize("Asia/Tokyo"), pa.array(DAYS.date)],
    ids=["index", "numpy", "periods", "zoned", "pyarrow"],
)
def test_dates_stay_dates_through_a_checkpoint(days, tmp_path):
    target = phmc.Target(in_billions, args=(WIDE,), dims={"x": ["day"]}, coords={"day": days})
    for result in (phmc.sample(KEY, target, np.zeros(5), checkpoint=tmp_path), phmc.load(tmp_path)):
        part = result.to_arviz().posterior["x"].sel(day=slice("2024-03-02", "2024-03-04"))
        assert list(part["day"].values) == list(DAYS[1:4].to_numpy())


@pytest.mark.parametrize("library", LIBRARIES)
def test_tables_of_every_library_agree(library):
    table = LIBRARIES[library](COLUMNS | {"y": Y, "ill": ["no", "Yes", "no", "Yes"]})
    X = table[list(COLUMNS)] if library == "pandas" else table.select(list(COLUMNS))
    target = models.lasso(X, table["y"], weight=1.0).target
    np.testing.assert_array_equal(target.args[0], np.transpose(list(COLUMNS.values())))
    assert target.args[1].tolist() == Y and target.coords == (("covariate", tuple(COLUMNS)),)
    labels = models.logistic_regression(X, table["ill"], weight=1.0).target.args[1]
    assert labels.tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["02134", "10001", "02134", "94110"], "'odd'.*text that looks like numbers"),
        (["9", "52,000", "7", "8"], "'odd'.*'52,000' at index 1.*separators"),
        ([datetime.date(2024, 1, day) for day in (1, 2, 3, 4)], "'odd'.*dates"),
        ([1.0, None, 2.0, 3.0], "'odd'.*NaN.*index 1"),
    ],
)
def test_columns_that_are_no_quantities(library, column, message):
    with pytest.raises((TypeError, ValueError), match=message):
        models.lasso(LIBRARIES[library](COLUMNS | {"odd": column}), Y, weight=1.0)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.array([["1"], ["2"], ["3"], ["4"]]), "text that looks like numbers"),
        (pd.DataFrame(index=range(4)), "no columns"),
        (np.empty((4, 0)), "no columns"),
    ],
)
def test_codes_and_empty_tables(X, message):
    with pytest.raises((TypeError, ValueError), match=message):
        models.lasso(X, Y, weight=1.0)


@pytest.mark.parametrize(
    "X",
    [
        pd.DataFrame({"code": pd.Categorical([10, 20, 99, 10])}),
        pl.DataFrame({"code": pl.Series(["10", "20", "99", "10"], dtype=pl.Categorical)}),
        pa.table({"code": pa.array([10, 20, 99, 10]).dictionary_encode()}),
    ],
)
def test_categorical_codes_become_indicators(X):
    target, _ = models.lasso(X, Y, weight=1.0, intercept=True)
    assert dict(target.coords)["covariate"] == ("code=20", "code=99")
    assert target.args[0].tolist() == [[0, 0], [1, 0], [0, 1], [0, 0]]


LEVELS = ["low", "high", "low", "high"]


@pytest.mark.parametrize(
    "labels",
    [
        pd.Categorical(LEVELS, ["low", "high"], ordered=True),
        pd.Series(pd.Categorical(LEVELS, ["low", "high"], ordered=True)),
        pl.Series(LEVELS, dtype=pl.Enum(["low", "high"])),
        pa.DictionaryArray.from_arrays([0, 1, 0, 1], ["low", "high"], ordered=True),
    ],
)
def test_the_higher_of_ordered_labels_is_one_and_the_summary_says_so(labels):
    model = models.logistic_regression(np.array(Y), labels, weight=1.0)
    assert model.target.args[1].tolist() == [0, 1, 0, 1]
    result = phmc.sample(KEY, *model)
    assert "y = high" in str(result.summary()) and "y = high" in repr(result)


@pytest.mark.parametrize("labels", [["Yes", "yes"] * 2, ["Yes", "No", "Yes ", "No"]])
def test_labels_that_differ_only_in_spelling(labels):
    with pytest.raises(ValueError, match="differ only in letter case, spaces"):
        models.logistic_regression(np.array(Y), labels, weight=1.0)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=30, freq="MS"),
        pd.bdate_range("2020-01-01", periods=30),
        pd.period_range("2020", periods=30, freq="Y"),
        pd.RangeIndex(30),
    ],
)
@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_a_series_with_rows_dropped(index):
    series = pd.Series(np.arange(30.0), index)
    assert models.trend_filtering(series, weight=1.0, noise=1.0).initial_position.shape == (30,)
    with pytest.warns(SamplingWarning, match="evenly spaced"):
        models.trend_filtering(series.drop(index[[7, 8]]), weight=1.0, noise=1.0)


MOSTLY_ZERO = sparse.random(60, 20, 0.1, random_state=0).toarray() + np.eye(60, 20)
RESPONSE = MOSTLY_ZERO[:, 0] + rng().normal(size=60)
WITH_A_MATRIX = {
    "ready model": lambda X: models.lasso(X, RESPONSE, weight=1.0, noise=1.0),
    "argument and operator": lambda X: (
        phmc.Target(lambda b, X: squares(X @ b, RESPONSE), p.Composed(p.L1(), X), (X,)),
        np.zeros(20),
    ),
}


@pytest.mark.parametrize("name", WITH_A_MATRIX)
@pytest.mark.parametrize("convert", [sparse.csr_array, sparse.coo_matrix, BCOO.fromdense])
def test_sparse_matrices_stay_sparse(convert, name):
    model = WITH_A_MATRIX[name](convert(MOSTLY_ZERO))
    assert max(map(np.size, jax.tree.leaves(model))) < MOSTLY_ZERO.size / 3
    dense, start = WITH_A_MATRIX[name](MOSTLY_ZERO)
    point = jax.tree.map(lambda leaf: leaf + 0.5, start)
    assert model[0](point) == pytest.approx(float(dense(point)), rel=1e-5)
    if convert is sparse.csr_array:
        assert_mean(slopes_along_rays(dense, phmc.sample(KEY, *model).draws), 20)


def test_the_modulus_of_a_complex_transform():
    target = phmc.Target(squares, p.Composed(p.L1(0.5), jnp.fft.fft2), (np.eye(4),))
    draws = phmc.sample(KEY, target, np.zeros((4, 4))).draws
    virial = draws * (draws - np.eye(4)) + 0.5 * np.abs(np.fft.fft2(draws))
    assert_mean(virial.sum((2, 3)), 16)


def test_plots_of_other_shapes_holes_and_several_leaves():
    def f(x):
        return squares(x["image"], np.eye(4)) + squares(x["gain"], 5.0)

    mean = {"image": np.eye(4), "gain": np.full((2, 2), 5.0)}
    draws = jax.tree.map(lambda x: x + rng().normal(size=(4, 1000, *x.shape)), mean)
    result = result_of(models.Model(phmc.Target(f), mean), draws)
    truth, sinogram = np.where(np.eye(4)[::-1], np.nan, np.eye(4)), np.arange(600.0).reshape(20, 30)
    figure = phmc.diagnostics.plot_uncertainty(result, truth=truth, observed=sinogram)
    holes, _, mean = (np.asarray(ax.images[0].get_array()) for ax in figure.axes[:3])
    assert mean.shape[:2] == (4, 4) and np.ptp(mean[..., 0]) > 0.8
    np.testing.assert_array_equal(holes[..., 3] == 0, np.isnan(truth))
    other = phmc.diagnostics.plot_image_panel(result, leaf="gain")
    assert other.axes[0].images[0].get_array().shape == (2, 2)
    plt.close("all")


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/job", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_a_nested_control_group(line, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000\n")
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{line}\n")
    monkeypatch.setattr(_machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(_machine, "_MEMBERSHIP", tmp_path / "cgroup")
    with pytest.raises(MemoryError):
        phmc.sample(KEY, phmc.Target(squares, args=(0.0,)), 0.0)


def test_a_reader_on_windows_only_delays_a_write(tmp_path, monkeypatch):
    replace, refusals = type(tmp_path).replace, [PermissionError()] * 3

    def busy(*paths):
        if refusals:
            raise refusals.pop()
        return replace(*paths)

    monkeypatch.setattr(type(tmp_path), "replace", busy)
    monkeypatch.setattr(archive, "_PATIENCE", 60.0)
    archive.write(tmp_path / "state.npz", {}, np.ones(2))
    assert archive.read(tmp_path / "state.npz")[1].tolist() == [1, 1] and not refusals
