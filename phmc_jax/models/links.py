"""The link of an inverse problem: a user's pointwise function from the predictor to the mean."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.tracing import trace
from phmc_jax._core.trees import Numeric, as_pytree, probe
from phmc_jax.likelihoods.counts import Photons
from phmc_jax.likelihoods.detectors import BrightPhotons, Linked
from phmc_jax.likelihoods.families import Family
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.target import cast_floats

# A link is inverted by trying these values, and then so many damped Newton steps from the best.
_FIRST_VALUES = np.outer([1, -1], 10.0 ** np.arange(-9, 9.5, 0.5)).ravel()
_NEWTON_STEPS = 40


def linked(base: Family, link: Callable, background: Numeric | None, like: np.ndarray) -> Linked:
    """The family whose mean is ``link(predictor) + background``, for a predictor like this one."""
    if not callable(link):
        raise TypeError("link must be a function, such as lambda t: 1e4 * jnp.exp(-t).")
    try:
        traced = trace(as_pytree(link), like)
    except jax.errors.JAXTypeError as error:
        raise TypeError("link must be written in JAX: use jnp.exp, and not np.exp.") from error
    found = jax.eval_shape(traced, like)
    if getattr(found, "shape", None) != like.shape or not _inputs.is_floating(found):
        raise ValueError(f"link must return a real number for each datum, in shape {like.shape}.")
    base = BrightPhotons() if type(base) is Photons else base
    return Linked(base, traced, 0.0 if background is None else background)


def _at_start(likelihood: Likelihood, image: jax.Array) -> tuple[jax.Array, ...]:
    """Each datum's predictor, mean, slope of the link and loss; and how far the link mixes data.

    The last is zero if the Jacobian is diagonal, since its product with any vector is then that
    vector times its product with ones.
    """
    predictor = likelihood.predictor(image)
    mean, pull_back = jax.vjp(likelihood.family.mean, predictor)
    signs = probe(mean)
    (slope,), (pulled,) = pull_back(jnp.ones_like(mean)), pull_back(signs)
    coupling = jnp.max(jnp.abs(pulled - signs * slope)) / jnp.max(jnp.abs(pulled))
    return predictor, mean, slope, likelihood.losses(image), coupling


def check_link(likelihood: Likelihood, image: np.ndarray, dtype: np.dtype) -> None:
    """Refuse a link that is not finite at this start, or not pointwise."""
    found = Compiled(_at_start, light=True)(*cast_floats((likelihood, image), dtype))
    if not _inputs.is_concrete(found):
        return
    predictor, mean, slope, losses, coupling = map(np.asarray, found)
    counts_photons = likelihood.noise is None
    if (is_wrong := ((mean < 0) & counts_photons) | ~np.isfinite(mean + slope + losses)).any():
        where = tuple(np.argwhere(is_wrong)[0].tolist())
        raise ValueError(
            f"link is not finite{' and positive' if counts_photons else ''} at the start: at index "
            f"{where} it maps {predictor[where]:.3g} to {mean[where]:.3g}, with slope "
            f"{slope[where]:.3g}. Keep the image in the link's domain with NonNegative() or a Box, "
            "or check the link's sign and units."
        )
    if coupling > 1e-3:
        raise ValueError(
            "link is not pointwise: each output must depend on its own input alone. Put what mixes "
            "pixels into the operator."
        )


@Compiled
def unlinked(link: Callable, wanted: jax.Array) -> jax.Array:
    """The predictors that the link maps to these values, each found by itself.

    A value beyond the link's range has none, and gets one within the range of the others.
    """

    def improve(k: Any, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        best, miss, damping = state
        value, pull_back = jax.vjp(link, best)
        newton = best + damping * (wanted - value) / pull_back(jnp.ones_like(value))[0]
        is_searching = k < len(_FIRST_VALUES)
        trial = jnp.where(is_searching, jnp.asarray(_FIRST_VALUES, wanted.dtype)[k], newton)
        its_miss = jnp.abs(link(trial) - wanted)
        return (
            jnp.where(its_miss < miss, trial, best),
            jnp.where(its_miss < miss, its_miss, miss),
            jnp.where((its_miss < miss) | is_searching, 1, damping / 4),
        )

    first = tuple(jnp.full_like(wanted, value) for value in (0, jnp.inf, 1))
    found, miss, _ = jax.lax.fori_loop(0, len(_FIRST_VALUES) + _NEWTON_STEPS, improve, first)
    is_met = miss <= 1e-4 * jnp.abs(wanted)
    low = jnp.min(found, where=is_met, initial=jnp.inf)
    high = jnp.max(found, where=is_met, initial=-jnp.inf)
    return jnp.where(jnp.any(is_met), jnp.clip(found, low, high), found)
