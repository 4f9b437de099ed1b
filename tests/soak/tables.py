"""One random table in every form that a user might hold it in. All must give the same target."""

import io

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
from jax.experimental import sparse
from scipy.sparse import csr_array

import phmc_jax as phmc

_FAMILIES = (
    "gaussian",
    "student_t",
    "quantile",
    "bernoulli",
    "poisson",
    "negative_binomial",
    "multinomial",
)


def forms(generator, X, y):
    """Arguments of `glm` that all stand for the rows of X and y, some of which are repeated."""
    times = generator.integers(1, 4, len(y))
    rows, names = np.repeat(np.arange(len(y)), times), [f"c{k}" for k in range(X.shape[1])]
    table = pd.DataFrame(
        X[rows], columns=names, index=generator.permutation(3 * len(rows))[: len(rows)]
    )
    half, arrow = (
        sparse.BCOO.fromdense(X[rows] / 2),
        pa.Table.from_pandas(table, preserve_index=False),
    )
    repeated = {
        "array": X[rows],
        "big-endian": X[rows].astype(">f8"),
        "pandas": table,
        "pandas on Arrow": arrow.to_pandas(types_mapper=pd.ArrowDtype),
        "polars from parquet": pl.read_parquet(io.BytesIO(table.to_parquet())),
        "pyarrow from parquet": pa.parquet.read_table(io.BytesIO(table.to_parquet())),
        "record batch": arrow.combine_chunks().to_batches()[0],
        "scipy": csr_array(X[rows]),
        "BCOO with repeats": half + half,
    }
    padded = np.vstack([X, 1e3 * X[:3]]), np.append(y, [-999] * 3)
    return {name: {"X": each, "y": y[rows]} for name, each in repeated.items()} | {
        "weighted": {"X": X, "y": y, "sample_weight": times},
        "padded": {"X": padded[0], "y": padded[1], "sample_weight": np.append(times, [0] * 3)},
    }


def disagreeing_forms(seed):
    """The forms of this seed's table whose U is not that of the plain array."""
    generator = np.random.default_rng(seed)
    family, shape = (
        generator.choice(_FAMILIES),
        (generator.integers(15, 40), generator.integers(1, 5)),
    )
    units = 10.0 ** generator.integers(-8, 9, shape[1] + 1)
    X = generator.normal(size=shape) * (generator.uniform(size=shape) < 0.7) * units[1:]
    y = generator.integers({"bernoulli": 2, "multinomial": 3}.get(family, 30), size=shape[0]) * 1.0
    y = (y + 1000) * units[0] if family in _FAMILIES[:3] else y
    with jax.enable_x64():
        models = {k: phmc.models.glm(**v, family=family) for k, v in forms(generator, X, y).items()}
        start = models["array"].initial_position
        scale = ((units[0] if family in _FAMILIES[:3] else 0.3) / units[1:]).reshape(
            -1, *[1] * (start["beta"].ndim - 1)
        )
        points = [
            start | {"beta": scale * generator.normal(size=start["beta"].shape)} for _ in range(3)
        ]
        changes = {
            k: np.diff([float(model.target(x)) for x in points]) for k, model in models.items()
        }
    return [name for name in changes if not np.allclose(changes[name], changes["array"], 1e-6)]
