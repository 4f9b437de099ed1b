"""The generator of normal and exponential numbers."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_2x32
from scipy import stats

from phmc_jax._core.noise import box_muller, draw_numbers, threefry
from phmc_jax._core.trees import scattered
from phmc_jax.mcmc.streams import substream
from tests.truth import FALSE_ALARM, KEY, assert_distributed, rng

WORDS = rng().integers(2**32, size=(2, 10**5), dtype=np.uint32)


def test_the_blocks_are_threefry_s():
    expected = threefry_2x32(jnp.asarray(WORDS[:, 0]), WORDS.ravel())
    np.testing.assert_array_equal(np.ravel(jax.jit(threefry)(WORDS[:, 0], WORDS)), expected)


def test_the_transform_is_exact_to_rounding_at_its_extremes_too():
    ends = np.array([[0, 1, 2**32 - 1, 2], [0, 2**31, 2**31 - 1, 2**32 - 1]], np.uint32)
    first, second = np.hstack([WORDS, ends])
    radius = np.sqrt(
        -2 * np.log((((first >> 1).astype("f") + np.float32(0.5)) / 2**31).astype(float))
    )
    angle = second.view(np.int32) * np.pi / 2**32
    expected = radius * (np.sin(angle) + 1j * np.where(first % 2, 1, -1) * np.cos(angle))
    np.testing.assert_allclose(jax.jit(box_muller)(first, second), expected, 1e-6, 1e-6)


def assert_tail_counts(values, law, thresholds):
    counts = np.array([np.count_nonzero(values > each) for each in thresholds])
    low, high = stats.binom.interval(1 - FALSE_ALARM / len(counts), values.size, law.sf(thresholds))
    assert np.all((low <= counts) & (counts <= high)), counts


def test_the_distributions_in_their_tails_too(precision):
    drawn = jax.jit(draw_numbers, static_argnums=(1, 2, 3))(KEY, 10**7 + 1, 10**6, precision)
    normal, exponential = map(np.asarray, drawn)
    assert normal.dtype == precision and normal.shape == (10**7 + 1,)
    assert_distributed(normal[::10], stats.norm.cdf)
    assert_distributed(exponential, stats.expon.cdf)
    for sign in (1, -1):
        assert_tail_counts(sign * normal, stats.norm, [0, 1, 2, 3, 4, 4.5, 5])
    assert_tail_counts(exponential, stats.expon, [1e-4, 1e-2, 5, 10])


def test_neighbouring_entries_chains_transitions_and_streams_are_independent():
    def numbers(index):
        words = jnp.append(jax.random.key_data(KEY), jnp.array([4 * index, 0], jnp.uint32))
        shifts = jnp.vstack([jnp.zeros(4, jnp.uint32), jnp.eye(4, dtype=jnp.uint32)])
        keys = jax.random.wrap_key_data(words + shifts, impl="threefry4x32")
        keys = jnp.append(keys, substream(keys[0], 0))
        return jax.vmap(lambda key: draw_numbers(key, 4, 0, jnp.float32)[0])(keys).ravel()

    rows = np.asarray(jax.jit(jax.vmap(numbers))(np.arange(10**5, dtype=np.uint32)))
    for values in (rows, np.abs(rows)):
        scores = np.corrcoef(values.T)[np.triu_indices(rows.shape[1], 1)] * len(rows) ** 0.5
        assert np.abs(scores).max() < stats.norm.isf(FALSE_ALARM / 2 / scores.size)


def test_the_probes_are_uniform_and_unrelated_across_seeds_and_entries():
    probes = np.array([scattered(seed, (20_000,), np.float32) for seed in range(8)])
    assert_distributed(probes.ravel(), stats.uniform(-1, 2).cdf)
    correlations = np.corrcoef(np.vstack([probes, np.roll(probes, 1, 1)]))[np.triu_indices(16, 1)]
    assert np.abs(correlations).max() < stats.norm.isf(FALSE_ALARM / 240) / 20_000**0.5
