"""What makes the program of many chains fast must leave its draws as they are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax._core.tracing import equations
from phmc_jax.mcmc.chains import Mode, advance, initialise
from phmc_jax.mcmc.sweep import Shared, sampling_span
from phmc_jax.target import prepare
from tests.truth import KEY, rng

DRAWS = 5


def f(x, rows):
    return jnp.mean((x[:2] - rows) ** 2) + jnp.sum(x**2)


def arguments(rows, dimension, chains, inverse_mass=1.0):
    generator = rng()
    target = phmc.Target(f, phmc.penalties.L1(1.0), (generator.normal(size=(rows, 2)),))
    target, x = prepare(target, np.zeros(dimension))
    layout = jax.eval_shape(lambda: phmc.warm_up(KEY, target, x, inverse_mass=inverse_mass))[1]
    tuning = jax.tree.map(lambda leaf: np.full(leaf.shape, 0.5, leaf.dtype), layout)
    span = sampling_span(np.zeros(2, np.uint32), 0, DRAWS, 1)
    keys = generator.integers(2**32, size=(chains, 2), dtype=np.uint32)
    return Shared(target, tuning._sampler, span), (np.tile(x, (chains, 1)), keys)


def on(platform):
    def run(shared, chains):
        points = initialise(shared, chains[0], mode=Mode(platform))
        return advance(shared, points, chains[1], capacity=DRAWS, mode=Mode(platform))

    return run


def is_batched(platform, shared, chains):
    program = jax.make_jaxpr(on(platform))(shared, chains)
    return len(chains[1]) not in [eq.params.get("length") for eq in equations(program.jaxpr)]


@pytest.mark.parametrize(
    ("platform", "rows", "dimension", "chains", "batched"),
    [
        ("cpu", 10, 2, 15, False),
        ("cpu", 10, 2, 16, True),
        ("cpu", 20_000, 2, 3, False),
        ("cpu", 20_000, 2, 4, True),
        ("cpu", 20_000, 2000, 16, False),
        ("gpu", 10, 2000, 2, True),
    ],
)
def test_chains_are_batched_where_it_pays(platform, rows, dimension, chains, batched):
    assert is_batched(platform, *arguments(rows, dimension, chains)) == batched


def test_a_few_chains_run_in_turn_under_a_mass_as_large_as_the_data():
    assert is_batched("cpu", *arguments(20_000, 200, 4))
    assert not is_batched("cpu", *arguments(20_000, 200, 4, np.eye(200)))


def test_a_batch_gives_the_draws_of_chains_in_turn():
    given = arguments(10, 2, 3)
    in_turn, batch = (jax.jit(on(platform))(*given).record.draws for platform in ("cpu", "gpu"))
    assert len(np.unique(in_turn)) > in_turn.size / 2
    np.testing.assert_allclose(batch, in_turn, atol=1e-5)
