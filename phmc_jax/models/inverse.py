"""`inverse_problem`: any image that is seen through a linear operator, with noise.

The sampler knows only real numbers. So complex data, and a complex image, are held as their real
and imaginary *parts* along a new leading axis, and `InParts` wraps the operator to match.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.flags import lenient
from phmc_jax._core.shards import is_sharded, on_host
from phmc_jax._core.tracing import trace_linear
from phmc_jax._core.trees import Numeric, PyTree
from phmc_jax.diagnostics.uncertainty import check_residuals
from phmc_jax.likelihoods.instruments import InParts
from phmc_jax.likelihoods.likelihood import LOG_NOISE, FromArguments, Likelihood
from phmc_jax.likelihoods.operators import (
    Composition,
    Function,
    Operator,
    Shape,
    as_operator,
    as_shape,
    output_of,
    signal_shape,
)
from phmc_jax.likelihoods.parameters import SCORES, Parametric, ParametricLikelihood
from phmc_jax.models import tables
from phmc_jax.models.back_projection import first_image
from phmc_jax.models.building import as_given, keeps_shards
from phmc_jax.models.families import family_named, given
from phmc_jax.models.imaging import refuse_colour
from phmc_jax.models.links import check_link, linked
from phmc_jax.models.model import Model
from phmc_jax.models.noise import estimated_level, noise_level, sd_of_each, shows_picture
from phmc_jax.models.operator_checks import check_operator, warn_of_phase
from phmc_jax.models.parameters import operator_at, parametric, read_priors
from phmc_jax.models.readers import Reader
from phmc_jax.models.scales import log_of, spread
from phmc_jax.penalties import NonNegative, Penalty, TotalGeneralizedVariation, TotalVariation
from phmc_jax.penalties.base import Sum, Zero, as_penalty
from phmc_jax.penalties.core import Term, contains, descendants
from phmc_jax.penalties.generalised_variation import SLOPES
from phmc_jax.penalties.horseshoe import with_default_prior_scale
from phmc_jax.penalties.modulus import on_modulus
from phmc_jax.penalties.unknown_weight import with_default_rate
from phmc_jax.run.results.result import Result
from phmc_jax.target import Target


@dataclasses.dataclass(frozen=True)
class Imaging(Reader):
    """The reader of an inverse problem, which knows complex numbers and checks the residuals."""

    def check(self, target: Target, result: Result) -> None:
        super().check(target, result)
        check_residuals(target, result)

    def positions(self, result: Result) -> PyTree:
        draws = super().positions(result)
        if not (isinstance(draws, dict) and "imag" in draws):
            return draws
        x = np.stack([draws["real"], draws["imag"]], 2)
        rest = {k: v for k, v in draws.items() if k not in ("real", "imag", "magnitude")}
        return rest | {"x": x} if rest else x

    def mean_response(self, likelihood: Likelihood, draws: PyTree) -> np.ndarray:
        means = super().mean_response(likelihood, draws)
        operator = likelihood.operator
        operator = operator.outer if isinstance(operator, Parametric) else operator
        return means[:, :, 0] + 1j * means[:, :, 1] if isinstance(operator, InParts) else means


def _with_parameters(position: PyTree, likelihood: Likelihood) -> PyTree:
    """What a draw records: any parameters of the operator, in place of their normal scores."""
    if not isinstance(likelihood, ParametricLikelihood):
        return position
    rest = {name: leaf for name, leaf in position.items() if name not in likelihood.score_leaves}
    return rest | likelihood.operator.values(position)


def _complex_output(position: PyTree, likelihood: Likelihood) -> dict[str, jax.Array]:
    """What a draw records if the image is complex."""
    is_dict = isinstance(position, dict)
    rest = dict(_with_parameters(position, likelihood)) if is_dict else {"x": position}
    real, imag = rest.pop("x")
    return rest | {"real": real, "imag": imag, "magnitude": jnp.hypot(real, imag)}


def _traced(operator: Operator, like: jax.ShapeDtypeStruct) -> Operator:
    """Trace each function of the user's, so that the arrays which it closes over become data."""
    if isinstance(operator, Function):
        return Function(trace_linear(operator.function, like))
    if type(operator) is not Composition:
        return operator
    between = output_of(operator.inner, like.shape, like.dtype)
    return Composition(_traced(operator.outer, between), _traced(operator.inner, like))


def _numbers(observed: Any) -> np.ndarray:
    """Real or complex data, with NaN for each missing value."""
    if not np.iscomplexobj(observed):
        return tables.numbers(observed, "observed", missing_allowed=True)
    if not _inputs.is_concrete(observed):
        return observed
    observed = on_host(observed) if is_sharded(observed) else observed
    return np.ma.filled(np.ma.asarray(observed, complex), np.nan)


def _in_real_numbers(
    data: np.ndarray, given: Operator, penalty: Term, shape: Shape | None, complex_image: Any
) -> tuple[np.ndarray, Operator, Shape, Callable[[Operator], Operator]]:
    """Fit the operator to the data, and split whatever is complex into its parts.

    Returns:
        The data, with zeros where nothing was seen; the operator; the shape of the position's
        image; and a function that fits another operator of the user's in the same way.
    """
    terms = list(descendants(penalty))

    def laid_out(operator: Operator) -> tuple[Operator, Any]:
        for axis in {getattr(each, "channel_axis", None) for each in terms} - {None}:
            operator = operator.skipping(axis % data.ndim, data.ndim)  # type: ignore[operator]
        return operator.laid_out(data, shape)

    operator, values = laid_out(given)
    image_shape = signal_shape(operator, values.shape, shape)
    variations = [x for x in terms if isinstance(x, TotalVariation | TotalGeneralizedVariation)]
    if any(each.channel_axis is None and each.axes is None for each in variations):
        refuse_colour(image_shape)
    operator = operator.fitted(image_shape)

    has_phase = np.iscomplexobj(values)
    turns_phase = jnp.iscomplexobj(output_of(operator, image_shape))  # even that of a real image
    is_complex = (has_phase and not turns_phase) if complex_image is None else bool(complex_image)
    if has_phase != (turns_phase or is_complex):
        raise TypeError(
            "observed is complex, so leave out complex_image=False."
            if has_phase
            else "The operator or the image is complex, but observed is real. Pass the data with "
            "their phase: a modulus alone is not linear in the image."
        )

    seen = operator.observed_entries
    xp = _inputs.library(values, seen)
    values = values if seen is None else xp.where(seen > 0, values, 0)
    values = tables.refused_where(
        ~xp.isfinite(values),
        values,
        "observed holds NaN or inf, first at index {index}. Leave such pixels out, with "
        "operators.Mask(numpy.isfinite(observed)) @ operator.",
    )
    if turns_phase and complex_image is None:
        warn_of_phase(operator, values, image_shape)

    def in_parts(operator: Operator) -> Operator:
        return InParts(operator, is_complex) if has_phase else operator

    dtype = np.result_type(jax.dtypes.canonicalize_dtype(float), 1j if is_complex else 0.0)
    return (
        xp.stack([values.real, values.imag]) if has_phase else values,
        in_parts(_traced(operator, jax.ShapeDtypeStruct(image_shape, dtype))),
        (2, *image_shape) if is_complex else image_shape,
        lambda other: in_parts(laid_out(other)[0].fitted(image_shape)),
    )


def _apart(penalty: Term) -> tuple[Term, list[Term]]:
    """The sum of the terms that see the image alone, and the terms that see its slopes too.

    The slopes are the auxiliary field of a total generalised variation, which is sampled as a leaf.
    """
    parts = penalty.parts if isinstance(penalty, Sum) else (penalty,)
    others = [part for part in parts if not contains(part, TotalGeneralizedVariation)]
    if with_slopes := [part for part in parts if contains(part, TotalGeneralizedVariation)]:
        penalty = Sum(*others) if others else Zero()
    return penalty, with_slopes


@lenient
@keeps_shards
def inverse_problem(
    observed: Any,
    operator: Any,
    penalty: Penalty | None,
    *,
    family: str = "gaussian",
    noise: Numeric | str | None = "auto",
    background: Numeric | None = None,
    shape: tuple[int, ...] | None = None,
    complex_image: bool | None = None,
    link: Callable[[jax.Array], jax.Array] | None = None,
    parameters: Mapping[str, Any] | None = None,
    dof: Numeric | None = None,
    read_noise: Numeric | None = None,
) -> Model:
    """``observed`` is ``link(operator(x)) + background`` with noise, and x has a prior.

    Args:
        observed: Real or complex. What a last `Mask` or `Fourier` leaves out is ignored.
        operator: One of `phmc_jax.operators`, a linear JAX function, a dense or sparse matrix for
            the flattened image, a SciPy ``LinearOperator``, or None for denoising.
        penalty: Any penalty; the prior is ``exp(−penalty)``. Wrap it in `UnknownWeight` to sample
            its weight.
        family: "gaussian", "student_t", "laplace" or "poisson". Without a link, the last keeps the
            image at zero or above.
        noise: The sd of Gaussian noise or the scale of the next two, in each part of a complex
            number: a number, or one for each datum. None samples one level, and "robust" fixes it
            at an estimate from the differences between neighbouring data. "auto" means "robust" for
            a blurred or masked image under a prior on differences or wavelets, and None otherwise.
        dof: The degrees of freedom of "student_t"; 5 by default.
        read_noise: For "poisson", the sd of normal noise that is added to the counts.
        link: A pointwise JAX function, such as ``lambda t: incident * jnp.exp(-t)``.
        parameters: The priors of a few unknown numbers, by name: ``(low, high)`` for a uniform one,
            or a distribution of SciPy or NumPyro. ``operator`` is then a JAX function of them,
            ``operator(x, width)``, or one that builds an operator, ``operator(width)``.
        background: A known number, or an array that fits the data.
        shape: The shape of the image, where the operator does not tell it.
        complex_image: Whether the image is complex. By default it is only if the data are complex
            and the operator is real.

    Returns:
        A `Model`, whose position is the image, or the leaf ``x`` beside others such as
        ``log_noise``. A parameter is drawn under its name. A complex image has its two parts on a
        leading axis, and its draws are the leaves ``real``, ``imag`` and ``magnitude``.

    Example:
        >>> blur = phmc.operators.Blur(np.ones((3, 3)) / 9, boundary="valid")
        >>> inverse_problem(np.eye(8), blur, phmc.penalties.TotalVariation(), noise=0.1)[1].shape
        (10, 10)
    """
    is_auto = isinstance(noise, str) and noise == "auto"
    noise = None if is_auto else noise
    entry = family_named(
        family, "inverse_problem", noise=noise, link=link, dof=dof, read_noise=read_noise
    )
    counts_photons = "noise" not in entry.options
    tables.check_aligned(
        observed=observed, background=background, noise=noise, read_noise=read_noise
    )

    # The operator and the data. Unknown parameters are at the medians of their priors for now.
    whole = as_penalty(penalty)
    quantiles = {} if parameters in (None, {}) else read_priors(operator, parameters)
    medians = {name: table[len(SCORES) // 2] for name, table in quantiles.items()}
    first = operator_at(operator, medians) if medians else as_operator(operator)
    values, typical, image_shape, prepared = _in_real_numbers(
        _numbers(observed), first, whole, as_shape(shape), complex_image
    )
    seen = typical.observed_entries
    has_phase = isinstance(typical, InParts)
    is_complex = isinstance(typical, InParts) and typical.takes_parts
    if has_phase and (counts_photons or link is not None):
        raise ValueError("Poisson counts, and data with a link, are real. observed is complex.")
    if background is not None:
        if has_phase:
            raise ValueError("Subtract the background from complex data, and leave it out.")
        checked = _inputs.non_negative if counts_photons else _inputs.finite
        background = checked(background, "background")
        _inputs.broadcasts_to(background, values.shape, "background")
    if read_noise is not None:
        read_noise = sd_of_each(read_noise, "read_noise", values.shape, seen)
    elif counts_photons:
        values = tables.counts(values, "observed")

    # The prior of the image.
    term, with_slopes = _apart(whole)
    if is_complex:
        term = on_modulus(whole, jnp.zeros(image_shape[1:]))
    if counts_photons and link is None:
        term = Sum(term, NonNegative())
    like = np.zeros(image_shape, jax.dtypes.canonicalize_dtype(float))
    check_operator(typical, term, like, counts_photons and link is None)

    # The noise, the likelihood and the start.
    law = entry.inverse_problem(**given(dof=dof, read_noise=read_noise))
    if isinstance(noise, str) and not (noise == "robust" and law.is_quadratic):
        raise ValueError(
            f"noise is {noise!r}. Pass a number, an array, None, or for Gaussian noise 'robust'."
        )
    is_plain = not (counts_photons or has_phase) and link is None
    if is_auto and is_plain and shows_picture(typical, image_shape, whole):
        noise = estimated_level(values, seen, fewest_axes=2)
    elif getattr(noise, "shape", None) == np.shape(observed) != values.shape[has_phase:]:
        noise = first.laid_out(_numbers(noise), as_shape(shape))[1]  # it is packed as the data are
    is_estimated = is_auto and noise is not None
    level = None if counts_photons else noise_level(noise, values, seen, has_phase)
    if link is not None:
        law = linked(law, link, background, np.zeros(values.shape, like.dtype))
    likelihood = Likelihood(law, typical, values, level, seen, background if link is None else None)
    image = first_image(likelihood, term, like)
    if link is not None:
        check_link(likelihood, image, like.dtype)

    # The other leaves of the position.
    others: dict[str, Any] = (
        {} if level is None or noise is not None else {LOG_NOISE: log_of(level)}
    )
    if quantiles:
        unknown = parametric(operator, quantiles, prepared, typical, like)
        likelihood = ParametricLikelihood(law, unknown, values, level, seen, likelihood.offset)
        others |= dict.fromkeys(likelihood.score_leaves, 0.0)
    if with_slopes:
        others[SLOPES] = next(
            each.flat_slopes(image)
            for each in descendants(whole)
            if isinstance(each, TotalGeneralizedVariation)
        )
    is_leaf = bool(others) or is_estimated  # so the image is the leaf x whichever way "auto" went
    term = as_penalty({"x": term} | dict.fromkeys(others)) if is_leaf else term

    # Hyperpriors take the units of the image. A horseshoe expects √n of n pixels to stand out.
    term = with_default_rate(Sum(*with_slopes, term) if with_slopes else term, spread(image) / 100)
    term = with_default_prior_scale(term, spread(image) / image.size**0.5)
    output: Any = _complex_output if is_complex else _with_parameters if quantiles else None
    target = Target(FromArguments(as_given), term, (likelihood,), output=output)
    reader = Imaging(former="noise=None" if is_estimated else "")
    return Model(target.replace(about=reader), {"x": image} | others if is_leaf else image)
