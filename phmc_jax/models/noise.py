"""The noise and the response of an inverse problem's detector, from what a user says of them."""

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
from phmc_jax.likelihoods.detectors import BrightPhotons, Linked, ReadNoise
from phmc_jax.likelihoods.families import Family, Gaussian, Kinked, StudentT
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.operators import Operator, Shape
from phmc_jax.models.checks import robust_noise
from phmc_jax.models.model import noise_argument
from phmc_jax.penalties.approximation import OnGrid
from phmc_jax.penalties.core import Term, descendants
from phmc_jax.penalties.wavelets import HaarWavelet, Wavelet
from phmc_jax.target import cast_floats

# Each family, with the options that it takes.
_FAMILIES = {
    "gaussian": ("noise", "link"),
    "student_t": ("noise", "link", "dof"),
    "laplace": ("noise",),
    "poisson": ("link", "read_noise"),
}


def check_options(family: str, **options: Any) -> None:
    """Refuse an unknown family, and any option that it does not take."""
    if family not in _FAMILIES:
        raise ValueError(f"family must be one of {', '.join(_FAMILIES)}, but got {family!r}.")
    for name, value in options.items():
        if value is not None and name not in _FAMILIES[family]:
            others = " or ".join(repr(each) for each in _FAMILIES if name in _FAMILIES[each])
            what = "noise level" if name == "noise" else name
            raise ValueError(
                f"The family {family!r} has no {what}. Leave out {name}=, or choose {others}."
            )
    if isinstance(noise := options["noise"], str) and (noise, family) != ("robust", "gaussian"):
        raise ValueError(
            f"noise is {noise!r}. Pass a number, an array, None, or for Gaussian noise 'robust'."
        )


def _sd_of_each(sd: Any, name: str, shape: tuple[int, ...], seen: Any) -> Numeric:
    """A positive number, or an array that fits data of this shape. Unseen pixels hold anything."""
    sd = _inputs.as_float(np.ma.filled(sd, np.nan) if np.ma.is_masked(sd) else sd, name)
    if np.size(sd) == 1:
        return _inputs.positive_number(sd, name)
    _inputs.broadcasts_to(sd, shape, name)
    xp = _inputs.library(sd, seen)
    is_seen = xp.broadcast_to(True if seen is None else seen > 0, shape)
    sd = xp.broadcast_to(sd, shape)
    is_wrong = is_seen & ~(xp.isfinite(sd) & (sd > 0))
    sd = _inputs.nan_where(is_wrong, sd)
    if xp is np and is_wrong.any():
        where = tuple(np.argwhere(is_wrong)[0].tolist())
        raise ValueError(
            f"{name} must be positive and finite, but is {sd[where]} at index {where}. Leave a bad "
            "pixel out with operators.Mask(good) @ operator, or give it an sd."
        )
    return xp.where(is_seen, sd, xp.max(sd, where=is_seen, initial=0))


def noise_level(noise: Any, values: np.ndarray, seen: Any, has_parts: bool) -> Numeric:
    """The known level or map, or else the median of the level's prior."""
    if isinstance(noise, str):
        return _estimated(values, seen, has_parts)
    if noise is not None:
        found = _sd_of_each(noise, "noise", values.shape[has_parts:], seen)
        return found + np.zeros(values.shape) if np.ndim(found) else found
    if seen is None:
        return noise_argument(None, values)
    is_seen = _inputs.library(seen).broadcast_to(seen > 0, values.shape)
    if _inputs.is_concrete((values, seen)):
        return noise_argument(None, values[is_seen])
    return noise_argument(None, values, is_seen * 1.0)


def shows_picture(operator: Operator, shape: Shape, penalty: Term) -> bool:
    """Whether the data are a blurred or masked copy of an image whose prior ties neighbours."""
    terms = descendants(penalty)
    is_smooth = any(isinstance(each, OnGrid | Wavelet | HaarWavelet) for each in terms)
    return is_smooth and (operator.is_periodic or operator.footprint(shape) is not None)


def level_of_picture(values: np.ndarray, seen: Any) -> Numeric | None:
    """The robust estimate for data with two long axes or more, or None if they give none.

    A sampled level would collapse on them, since total variation and its like find it cheaper to
    take the noise for detail. Where too few pixels are seen in blocks, pairs of neighbours serve.
    """
    if len(axes := _long_axes(values)) < 2:
        return None
    level = robust_noise(values, seen, axes)
    for axis in axes:
        # A traced mask may turn out to have none of the differences that were tried.
        is_in_doubt = level is None or not _inputs.is_concrete(seen)
        if is_in_doubt and (found := robust_noise(values, seen, (axis,), order=1)) is not None:
            level = found if level is None else jnp.where(jnp.isnan(level), found, level)
    return None if level is None or (_inputs.is_concrete(level) and not level > 0) else level


def _long_axes(values: np.ndarray) -> tuple[int, ...]:
    # An axis as short as that of the colours holds no neighbours.
    return tuple(axis for axis, length in enumerate(values.shape) if length > 4)


def _estimated(values: np.ndarray, seen: Any, has_parts: bool) -> Numeric:
    axes = _long_axes(values)
    level = None if has_parts or not axes else robust_noise(values, seen, axes)
    if level is None or (_inputs.is_concrete(level) and not level > 0):
        raise ValueError(
            "noise='robust' needs a hundred or more real data on a grid, of which most differ from "
            "their neighbours. Pass a number, or None to sample the level."
        )
    return level


def base_family(name: str, dof: Any, read_noise: Any, values: np.ndarray, seen: Any) -> Family:
    """The distribution of the data around their mean."""
    if name == "student_t":
        return StudentT(_inputs.positive_number(5.0 if dof is None else dof, "dof"))
    if read_noise is not None:
        return ReadNoise(_sd_of_each(read_noise, "read_noise", values.shape, seen))
    return {"gaussian": Gaussian(), "laplace": Kinked(1.0, 1.0), "poisson": Photons()}[name]


def linked(base: Family, link: Callable, background: Numeric | None, like: np.ndarray) -> Linked:
    """The family with a user's link, for a predictor like this one."""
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
    family: Any = likelihood.family
    predictor = likelihood.predictor(image)
    mean, pull_back = jax.vjp(family.mean, predictor)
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
    is_negative = (mean < 0) & (likelihood.noise is None)
    if (is_wrong := is_negative | ~np.isfinite(mean + slope + losses)).any():
        where = tuple(np.argwhere(is_wrong)[0].tolist())
        fault = "not finite" if likelihood.noise is not None else "not finite and positive"
        raise ValueError(
            f"link is {fault} at the start: at index {where} it maps {predictor[where]:.3g} to "
            f"{mean[where]:.3g}, with slope {slope[where]:.3g}. Keep the image in the link's "
            "domain with NonNegative() or a Box, or check the link's sign and units."
        )
    if coupling > 1e-3:
        raise ValueError(
            "link is not pointwise: each output must depend on its own input alone. Put what mixes "
            "pixels into the operator."
        )
