"""The same data in another form, in other units or under labels must give the same posterior."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest
from jax.experimental import sparse

import phmc_jax as phmc
from phmc_jax import SamplingWarning, models
from phmc_jax import penalties as p
from phmc_jax.models import glm, inverse_problem
from tests.models.given import arbitrary_result
from tests.truth import KEY, rng, squares

quiet = pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
TABLE = pd.DataFrame(rng().normal(size=(30, 2)), columns=["a", "b"])
Y = TABLE.a - TABLE.b + rng(1).normal(size=30)
REVERSED = pd.Series({"b": 3.0, "a": 0.0})


def assert_same_target(first, second):
    """U differs by a constant, at points around the first model's start."""
    points = [
        jax.tree.map(lambda x, k=k: x + 0.1 * rng(k).uniform(size=np.shape(x)), first[1])
        for k in range(4)
    ]
    ours, theirs = (np.array([model.target(x) for x in points]) for model in (first, second))
    np.testing.assert_allclose(np.diff(ours), np.diff(theirs), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_default_rate_takes_the_units_of_the_data(unit, float64):
    assert_same_target(glm(TABLE, unit * Y), glm(TABLE, unit * Y, penalty=p.UnknownWeight(p.L1())))
    given = glm(TABLE, unit * Y, penalty=p.UnknownWeight(p.L1(), rate=1.0))
    assert given.target.penalty.parts[0].rate == 1
    image = unit * rng().normal(size=(5, 6))
    model = inverse_problem(image, None, p.UnknownWeight(p.TotalVariation()), noise=unit)
    assert_same_target(model, models.tv_denoising(image, weight=None, noise=unit))


@quiet
def test_a_rate_of_one_that_overrules_the_data_draws_a_warning():
    y = 1e-3 * rng().laplace(size=30)
    target = phmc.Target(lambda x: squares(1e4 * x, 1e4 * y), p.UnknownWeight(p.L1()))
    with pytest.warns(SamplingWarning, match="held down by its prior"):
        phmc.sample(KEY, target, y)


@pytest.mark.parametrize("family", ["gaussian", "quantile", "bernoulli", "poisson", "multinomial"])
def test_weights_count_as_repeated_rows_and_padding_not_at_all(family, float64):
    counts = np.append(rng().integers(1, 4, 25), [0] * 5)
    y = {"bernoulli": Y > 0, "poisson": np.abs(Y).round(), "multinomial": Y.round() % 3}.get(
        family, 1000 + Y
    )
    padded = np.where(counts > 0, y, -999)
    rows = np.repeat(np.arange(30), counts)
    assert_same_target(
        glm(TABLE, padded, family, sample_weight=counts),
        glm(TABLE.iloc[rows], y.iloc[rows], family),
    )


@pytest.mark.parametrize(
    ("labelled", "plain"),
    [
        (lambda: p.L1(REVERSED), lambda: p.L1([0.0, 3.0])),
        (lambda: p.Box(-REVERSED, REVERSED[::-1] + 1), lambda: p.Box([0.0, -3.0], [1.0, 4.0])),
        (lambda: p.ElasticNet(1.0, REVERSED), lambda: p.ElasticNet(1.0, [0.0, 3.0])),
        (
            lambda: p.LinearInequalities(
                pd.DataFrame({"b": [1.0, 0], "a": [0.0, 2]}, index=["u", "v"]),
                pd.Series({"v": 5.0, "u": 7.0}),
            ),
            lambda: p.LinearInequalities([[0.0, 1], [2, 0]], [7.0, 5.0]),
        ),
    ],
)
def test_labelled_penalties_are_paired_with_the_columns_by_name(labelled, plain):
    found, expected = (
        jax.tree.leaves(glm(TABLE, Y, penalty=each()).target.penalty) for each in (labelled, plain)
    )
    assert len(found) == len(expected) and all(map(np.array_equal, found, expected))


SHUFFLED = Y.sample(frac=1, random_state=0)
REFUSED = {
    "offset": lambda: glm(TABLE.to_numpy(), Y, offset=SHUFFLED),
    "sample_weight": lambda: glm(TABLE.to_numpy(), Y, sample_weight=SHUFFLED.abs()),
    "positions": lambda: models.trend_filtering(
        Y, positions=pd.Series(np.arange(30.0), SHUFFLED.index), weight=1.0, noise=1.0
    ),
    "mask": lambda: models.matrix_completion(TABLE, (TABLE > 0)[["b", "a"]], weight=1.0, noise=1.0),
    "start": lambda: phmc.find_map(phmc.Target(jnp.sum, p.L1(REVERSED)), REVERSED[::-1]),
}


@pytest.mark.parametrize("name", REFUSED)
def test_the_same_labels_in_another_order_are_refused(name):
    with pytest.raises(ValueError, match="same labels in different orders"):
        REFUSED[name]()


@pytest.fixture(scope="module")
def fitted():
    table = TABLE.set_axis(range(100, 130))
    model = glm(table, Y.to_numpy(), weight=1.0, noise=1.0, sample_weight=np.arange(30) % 7 != 0)
    return model, arbitrary_result(model, rng())


def test_new_rows_are_read_by_name(fitted):
    model, result = fitted
    expected = model.predict(result, TABLE)
    np.testing.assert_array_equal(
        model.predict(result, pa.RecordBatch.from_pandas(TABLE[["b", "a"]])), expected
    )
    np.testing.assert_allclose(model.predict(result, TABLE.iloc[3]), expected[..., 3:4], atol=1e-5)
    for other in (glm(TABLE[["b", "a"]], Y), glm(TABLE, Y > 0, "bernoulli")):
        with pytest.raises(ValueError, match="not from this model"):
            other.predict(result)


def test_the_rows_of_loo_keep_their_labels(fitted):
    model, result = fitted
    rows = model.to_arviz(result).log_likelihood["row"].values
    assert rows.tolist() == [100 + k for k in range(30) if k % 7]


def test_rows_of_no_trials_are_left_out_of_loo():
    trials = np.arange(30) % 5
    model = glm(TABLE, rng().binomial(trials, 0.5), "binomial", trials=trials, weight=1.0)
    logs = model.to_arviz(arbitrary_result(model, rng())).log_likelihood["y"]
    assert logs.shape[-1] == 24 and (logs.std(("chain", "draw")) > 0).all()


def test_a_completed_matrix_keeps_its_labels():
    target, _ = models.matrix_completion(TABLE.where(TABLE > -1), weight=1.0, noise=1.0)
    assert dict(target.coords)["column"] == ("a", "b")


@pytest.mark.parametrize("read", [pl.read_parquet, lambda file: pa.parquet.read_table(file)])
def test_a_saved_index_is_no_covariate(read):
    kept = TABLE.drop([3, 4, 9])
    model = glm(read(io.BytesIO(kept.to_parquet())), Y[kept.index].to_numpy())
    assert dict(model.target.coords)["covariate"] == ("a", "b")


@pytest.mark.parametrize(
    ("column", "y", "family", "message"),
    [
        (1.0, Y, "gaussian", "two intercepts"),
        (Y, Y, "gaussian", "y itself"),
        (np.where(Y > 0, "yes", "no"), np.where(Y > 0, "yes", "no"), "bernoulli", "y itself"),
    ],
)
def test_a_column_that_should_not_be_there_is_named(column, y, family, message):
    with pytest.warns(SamplingWarning, match=f"'c' of X.*{message}|'c=yes' of X.*{message}"):
        glm(TABLE.assign(c=column), y, family)


@pytest.mark.parametrize("y", [(0.2, 0.3), (40, 60)])
def test_proportions_and_counts_are_not_taken_for_labels(y):
    with pytest.raises(ValueError, match="pass trials="):
        glm([[0.0], [1.0]], y, "binomial", sample_weight=[100, 100])


def test_labels_in_any_kind_of_pandas_array():
    text = np.where(Y > 0, "high", "low")
    ordered = pa.array(pd.Categorical(text, ["low", "high"], ordered=True))
    backed = pd.Series(pd.arrays.ArrowExtensionArray(ordered))
    assert glm(TABLE, backed, "bernoulli").target.caption.endswith("high")
    assert glm(TABLE, pd.Series(text, dtype="string").values, "bernoulli").target.caption.endswith(
        "low"
    )
    assert dict(glm(TABLE.assign(c=backed), Y).target.coords)["covariate"][-1] == "c=high"
    with pytest.raises(TypeError, match="family='bernoulli'"):
        glm(TABLE, text)


def test_a_sparse_matrix_with_repeated_entries_or_a_column_of_ones(float64):
    dense = np.column_stack([TABLE.where(TABLE > 0, 0), np.ones(30)])
    half = sparse.BCOO.fromdense(dense / 2)
    assert_same_target(glm(half + half, Y, intercept=False), glm(dense, Y, intercept=False))
    differences = sparse.BCOO.fromdense(np.diff(np.eye(4), axis=0)[[0, 1, 2, 2]])
    cancelled = differences + sparse.BCOO.fromdense(np.eye(4)) + sparse.BCOO.fromdense(-np.eye(4))
    penalty = p.UnknownWeight(p.Composed(p.L1(), cancelled))
    assert float(penalty(np.zeros(4)) - penalty(np.eye(4)[0])) == pytest.approx(-4 * np.log(2))


def test_forecasts_go_forward_and_in_the_series_own_time_zone():
    days = pd.date_range("2024-01-01", periods=30, tz="Asia/Tokyo")
    model = models.trend_filtering(Y.to_numpy(), positions=days, weight=1.0, noise=1.0)
    result = arbitrary_result(model, rng())
    np.testing.assert_allclose(
        model.predict(result, days.tz_localize(None)), result.draws, atol=1e-5
    )
    backward = models.trend_filtering(pd.Series(Y.to_numpy(), days[::-1]), weight=1.0, noise=1.0)
    with pytest.raises(ValueError, match="newest point first"):
        backward.predict(result, [31.0])


@quiet
def test_separated_classes_draw_a_warning():
    X, y = rng().normal(size=(12, 1)) / 10 + np.repeat([[0], [1]], 6, 0), np.repeat([0, 1], 6)
    with pytest.warns(SamplingWarning, match="separation"):
        phmc.sample(KEY, glm(X, y, "bernoulli"))


def test_a_column_that_separates_the_classes_draws_a_warning_at_once():
    y = np.repeat([0, 1], 5)
    with pytest.warns(SamplingWarning, match="separation"):
        glm(y, y, "bernoulli")


def test_the_negative_binomial_resolves_counts_of_ten_million():
    y = rng().negative_binomial(50, 50 / (50 + 1e7), 30)

    def energies():
        target, start = glm(TABLE, y, "negative_binomial", weight=1.0)
        return np.diff([target(start | {"log_dispersion": v}) for v in (-4.5, -4.0, -3.5)])

    single = energies()
    with jax.enable_x64():
        np.testing.assert_allclose(single, energies(), atol=0.01)
