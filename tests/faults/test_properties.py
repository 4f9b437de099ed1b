"""Seeded properties that hold for every penalty, and for whatever is built from them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax import penalties as p
from tests.penalties.catalogue import CASES
from tests.sweeps import slow_except
from tests.truth import KEY, assert_mean, rng, squares

no_divergence_check = pytest.mark.filterwarnings("ignore:.*divergent")


def in_units(name, units):
    """Entrywise penalties take the units into their own arguments."""
    penalty = CASES[name].penalty
    if isinstance(penalty, p.L1):
        return p.L1(penalty.weight / units, center=(penalty.center or 0) * units)
    if isinstance(penalty, p.Box):
        return p.Box(penalty.lower * units, penalty.upper * units)
    return p.Composed(penalty, lambda x: x / units)


def data_and_units(name):
    generator, shape = rng(list(CASES).index(name)), CASES[name].shape
    return generator.normal(size=shape), 10 ** generator.uniform(-5, 5, shape)


@pytest.mark.parametrize("name", CASES)
def test_a_value_and_a_force_do_not_depend_on_the_units(name):
    y, units = data_and_units(name)

    @jax.jit
    def value_and_force(x, own):
        penalty = in_units(name, own)
        # A smoothing is in the units of Kx if there is a K, and else in those of x.
        smoothing = 0.5 if isinstance(penalty, p.Composed) else 0.5 * own**2
        return penalty(x * own), penalty.force(x * own, smoothing) * own

    for x in (y, np.abs(y) / 20):  # these lie outside and inside most of the constraints
        found, expected = value_and_force(x, units), value_and_force(x, np.ones_like(y))
        np.testing.assert_allclose(found[0], expected[0], 1e-4, 1e-5)
        np.testing.assert_allclose(found[1], expected[1], 1e-3, 1e-3)


# These differ from "tv 1-d" or "isotropic tv" only in a linear map, which the test above covers.
VARIANTS = ("tv 2-d", "tv 3-d", "colour tv", "coupled tv", "weighted tv", "graph tv")
SAMPLED = [name for name in CASES if name not in VARIANTS]


@no_divergence_check
@pytest.mark.parametrize("name", slow_except(SAMPLED, "box", "l1 ball", "fused"))
def test_each_entry_in_units_of_its_own(name):
    penalty, shape, *_ = CASES[name]
    y, units = data_and_units(name)
    start = np.full(shape, -0.1 if name == "box" else 0.1)
    draws, modes = [], []
    for own in (np.ones(shape), units):
        target = phmc.Target(lambda x, own: squares(x / own, y), in_units(name, own), (own,))
        key = jax.random.fold_in(KEY, len(draws))
        draws.append(phmc.sample(key, target, start * own, num_draws=3000).draws / own)
        modes.append(phmc.find_map(target, start * own).position / own)
    assert_mean(draws[0] - draws[1], 0)
    assert_mean(draws[0] ** 2 - draws[1] ** 2, 0)
    np.testing.assert_allclose(modes, [penalty.prox(y, 1.0)] * 2, atol=2e-3)


def random_seminorm(generator, length, depth):
    weight, kind = generator.uniform(0.3, 2), generator.integers(5 + 2 * bool(depth))
    if kind == 5:
        return sum(random_seminorm(generator, length, depth - 1) for _ in range(2))
    if kind == 6:
        matrix = generator.normal(size=(generator.integers(3, 6), length)) / 2
        return p.Composed(random_seminorm(generator, len(matrix), depth - 1), matrix)
    return [p.L1, p.L2Norm, p.LInfNorm, p.TotalVariation, p.TrendFilter][kind](weight)


def random_penalty(generator, name):
    penalty = random_seminorm(generator, 3, 2)
    if generator.random() < 0.4:
        penalty = p.UnknownWeight(penalty, shape=5.0, rate=5.0, name=name)
    cones = [None, p.NonNegative(), p.Composed(p.NonNegative(), [[1.0, 1.0, -1.0]])]
    return penalty + cones[generator.integers(3)]


@no_divergence_check
@pytest.mark.parametrize("seed", slow_except(range(10), 0))
def test_random_constructions_are_refused_or_keep_the_virial_identity(seed):
    """The mean derivative of U along the ray through x is d, if every constraint is a cone."""
    generator = rng(seed)
    y, start = generator.normal(size=(2, 3)), {"a": np.ones(3), "b": [np.ones(3)]}
    penalty = {"a": random_penalty(generator, "first"), "b": [random_penalty(generator, "second")]}
    target = phmc.Target(lambda x: squares(jnp.stack([x["a"], *x["b"]]), y), penalty)
    try:
        draws = phmc.sample(KEY, target, start, num_draws=3000).draws
    except ValueError as error:
        assert "Pass rank=" in str(error)
        return

    def along_ray(x):
        return jax.jvp(target, (x,), (x,))

    values, slopes = jax.jit(jax.vmap(jax.vmap(along_ray)))(draws)
    assert np.isfinite(values).all()
    assert_mean(slopes, 6)
