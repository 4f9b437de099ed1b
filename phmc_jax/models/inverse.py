"""Any inverse problem whose operator is linear in the image."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.flags import lenient
from phmc_jax._core.labels import check_same_order
from phmc_jax._core.shards import is_sharded, on_host
from phmc_jax._core.tracing import trace_linear
from phmc_jax._core.trees import Numeric, PyTree
from phmc_jax.diagnostics.uncertainty import check_residuals
from phmc_jax.likelihoods.detectors import Linked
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
from phmc_jax.likelihoods.parameters import ParametricLikelihood
from phmc_jax.models import tables
from phmc_jax.models.back_projection import back_projected, unlinked
from phmc_jax.models.model import Model, as_given, inside, keeps_shards, log_of, spread
from phmc_jax.models.noise import (
    base_family,
    check_link,
    check_options,
    level_of_picture,
    linked,
    noise_level,
    shows_picture,
)
from phmc_jax.models.operator_checks import check_operator, warn_of_phase
from phmc_jax.models.parameters import Unknowns
from phmc_jax.models.readers import Reader, draws_of
from phmc_jax.models.responses import counts
from phmc_jax.penalties import NonNegative, Penalty, TotalGeneralizedVariation, TotalVariation
from phmc_jax.penalties.base import Sum, Zero, as_penalty
from phmc_jax.penalties.core import Term, descendants
from phmc_jax.penalties.generalised_variation import SLOPES
from phmc_jax.penalties.horseshoe import with_default_prior_scale
from phmc_jax.penalties.modulus import on_modulus
from phmc_jax.penalties.unknown_weight import with_default_rate
from phmc_jax.run.results.result import Result
from phmc_jax.target import Target, cast_floats


@dataclasses.dataclass(frozen=True)
class Imaging(Reader):
    """Joins the parts of a complex image again, and has `sample` check the residuals."""

    is_complex: bool

    def check(self, target: Target, result: Result) -> None:
        super().check(target, result)
        check_residuals(target, result)

    def positions(self, result: Result) -> PyTree:
        draws = draws_of(result)
        if not self.is_complex:
            return draws
        x = np.stack([draws["real"], draws["imag"]], 2)
        rest = {k: v for k, v in draws.items() if k not in ("real", "imag", "magnitude")}
        return rest | {"x": x} if rest else x

    def mean_response(self, likelihood: Likelihood, draws: PyTree) -> np.ndarray:
        means = super().mean_response(likelihood, draws)
        is_in_parts = isinstance(
            getattr(likelihood.operator, "typical", likelihood.operator), InParts
        )
        return means[:, :, 0] + 1j * means[:, :, 1] if is_in_parts else means


def _with_parameters(position: PyTree, likelihood: Likelihood) -> PyTree:
    """A draw that has the operator's parameters in place of their scores."""
    if not isinstance(likelihood, ParametricLikelihood):
        return position
    rest = {name: leaf for name, leaf in position.items() if name not in likelihood.score_leaves}
    return rest | likelihood.operator.values(position)


def _complex_output(position: PyTree, likelihood: Likelihood) -> dict[str, jax.Array]:
    position = _with_parameters(position, likelihood)
    rest = dict(position) if isinstance(position, dict) else {"x": position}
    real, imag = rest.pop("x")
    return rest | {"real": real, "imag": imag, "magnitude": jnp.hypot(real, imag)}


def _traced(operator: Operator, like: jax.ShapeDtypeStruct) -> Operator:
    """So that what a user's function closes over is data."""
    if isinstance(operator, Function):
        return Function(trace_linear(operator.function, like))
    if type(operator) is not Composition:
        return operator
    between = output_of(operator.inner, like.shape, like.dtype)
    return Composition(_traced(operator.outer, between), _traced(operator.inner, like))


def _seen_data(values: np.ndarray, operator: Operator) -> np.ndarray:
    seen = operator.observed_entries
    values = values if seen is None else _inputs.library(values, seen).where(seen > 0, values, 0)
    if _inputs.is_concrete(values) and not np.isfinite(values).all():
        where = ", ".join(map(str, np.argwhere(~np.isfinite(values))[0]))
        raise ValueError(
            f"observed holds NaN or inf, first at index {where}. Leave such pixels out, with "
            "operators.Mask(numpy.isfinite(observed)) @ operator."
        )
    return values


def _is_complex(complex_image: bool | None, has_phase: bool, turns_phase: bool) -> bool:
    """Whether the image is complex, given whether the data and the operator are."""
    is_complex = (has_phase and not turns_phase) if complex_image is None else bool(complex_image)
    if has_phase and not (turns_phase or is_complex):
        raise TypeError("observed is complex, so leave out complex_image=False.")
    if not has_phase and (turns_phase or is_complex):
        raise TypeError(
            "The operator or the image is complex, but observed is real. Pass the data with "
            "their phase: a modulus alone is not linear in the image."
        )
    return is_complex


class _Setup(NamedTuple):
    """The data and the operator, both in real numbers, and the shape of the real signal."""

    values: np.ndarray
    operator: Operator
    prepared: Callable[[Operator], Operator]  # what made that operator from the user's
    shape: Shape
    is_complex: bool  # the image
    has_phase: bool  # the data


def _numbers(observed: Any) -> np.ndarray:
    observed = on_host(observed) if is_sharded(observed) else observed
    if not np.iscomplexobj(observed):
        return tables.numbers(observed, "observed", missing_allowed=True)
    if not _inputs.is_concrete(observed):
        return observed
    return np.ma.filled(np.ma.asarray(observed, complex), np.nan)


def _set_up(
    observed: Any, given: Operator, penalty: Term, shape: Shape | None, complex_image: bool | None
) -> _Setup:
    data = _numbers(observed)
    parts = list(descendants(penalty))
    channel_axes = {getattr(each, "channel_axis", None) for each in parts} - {None}

    def laid_out(operator: Operator) -> tuple[Operator, Any]:
        for axis in channel_axes:
            operator = operator.skipping(axis % data.ndim, data.ndim)  # type: ignore[operator]
        return operator.laid_out(data, shape)

    operator, values = laid_out(given)
    image_shape = signal_shape(operator, values.shape, shape)
    variations = [x for x in parts if isinstance(x, TotalVariation | TotalGeneralizedVariation)]
    if any(each.channel_axis is None and each.axes is None for each in variations):
        tables.refuse_colour(image_shape)
    operator = operator.fitted(image_shape)
    has_phase = np.iscomplexobj(values)
    turns_phase = jnp.iscomplexobj(output_of(operator, image_shape))
    is_complex = _is_complex(complex_image, has_phase, turns_phase)
    values = _seen_data(values, operator)
    if turns_phase and complex_image is None:
        warn_of_phase(operator, values, image_shape)
    dtype = np.result_type(jax.dtypes.canonicalize_dtype(float), 1j if is_complex else 0.0)

    def in_parts(operator: Operator) -> Operator:
        return InParts(operator, is_complex) if has_phase else operator

    return _Setup(
        _inputs.library(values).stack([values.real, values.imag]) if has_phase else values,
        in_parts(_traced(operator, jax.ShapeDtypeStruct(image_shape, dtype))),
        lambda other: in_parts(laid_out(other)[0].fitted(image_shape)),
        (2, *image_shape) if is_complex else image_shape,
        is_complex,
        has_phase,
    )


def _background(background: Any, setup: _Setup, is_poisson: bool) -> Numeric | None:
    if background is None:
        return None
    background = (_inputs.non_negative if is_poisson else _inputs.finite)(background, "background")
    if setup.has_phase:
        raise ValueError("Subtract the background from complex data, and leave it out.")
    _inputs.broadcasts_to(background, setup.values.shape, "background")
    return background


def _apart(penalty: Term) -> tuple[Term, Term | None]:
    """The part of a penalty that sees the image alone, and any that sees its slopes too."""
    parts = penalty.parts if isinstance(penalty, Sum) else (penalty,)
    with_slopes = [part for part in parts if _variations_with_slopes(part)]
    if not with_slopes:
        return penalty, None
    others = [part for part in parts if not _variations_with_slopes(part)]
    return Sum(*others) if others else Zero(), Sum(*with_slopes)


def _variations_with_slopes(penalty: Term) -> list[TotalGeneralizedVariation]:
    return [each for each in descendants(penalty) if isinstance(each, TotalGeneralizedVariation)]


def _first_image(likelihood: Likelihood, penalty: Term, like: np.ndarray) -> np.ndarray:
    """A back-projection of the data, which meets the constraints."""
    family = likelihood.family
    counts_photons = likelihood.noise is None
    signal = likelihood.observed - (0 if likelihood.offset is None else likelihood.offset)
    is_positive = counts_photons
    if isinstance(family, Linked):
        signal -= family.background
        signal = _inputs.library(signal).maximum(signal, 0.5) if counts_photons else signal
        signal = unlinked(*cast_floats((family.link, signal), like.dtype))
        # On a bound at zero, a link such as the square root has no slope.
        is_positive = any(isinstance(each, NonNegative) for each in descendants(penalty))
    signal = signal * (1 if likelihood.weights is None else likelihood.weights)
    return inside(penalty, back_projected(likelihood.operator, signal, like, is_positive))


def _with_default_scales(penalty: Term, image: np.ndarray) -> Term:
    """Give hyperpriors the units of the image. A horseshoe expects √n of n pixels to stand out."""
    penalty = with_default_rate(penalty, spread(image) / 100)
    return with_default_prior_scale(penalty, spread(image) / image.size**0.5)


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
        penalty: Any: the prior is ``exp(−penalty)``. Wrap it in `UnknownWeight` to sample its
            weight.
        family: "gaussian", "student_t", "laplace" or "poisson". Without a link, the last keeps the
            image at zero or above.
        noise: The sd of Gaussian noise or the scale of the next two, in each part of a complex
            number: a number, or one for each datum. None samples one level, and "robust" fixes it
            at an estimate from the differences between neighbouring data. "auto" means "robust" for
            a blurred or masked image under a prior on differences or wavelets, and None otherwise.
        dof: Of "student_t"; 5 by default.
        read_noise: For "poisson", the sd of normal noise that is added to the counts.
        link: A pointwise JAX function, such as ``lambda t: incident * jnp.exp(-t)``.
        parameters: The priors of a few unknown numbers, by name: ``(low, high)`` for a uniform one,
            or a distribution of SciPy or NumPyro. ``operator`` is then a JAX function of them,
            ``operator(x, width)``, or one that builds an operator, ``operator(width)``.
        background: A known number, or an array that fits the data.
        shape: Of the image, where the operator does not tell it.
        complex_image: By default, only if the data are complex and the operator is real.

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
    check_options(family, noise=noise, link=link, dof=dof, read_noise=read_noise)
    arrays = {"background": background, "noise": noise, "read_noise": read_noise}
    if labelled := {name: each for name, each in arrays.items() if hasattr(each, "iloc")}:
        check_same_order({"observed": observed} | labelled)
    is_poisson = family == "poisson"
    term, with_slopes = _apart(whole := as_penalty(penalty))
    unknowns = None if parameters in (None, {}) else Unknowns.of(operator, parameters)
    given = as_operator(operator) if unknowns is None else unknowns.at(unknowns.medians)
    setup = _set_up(observed, given, whole, as_shape(shape), complex_image)
    if setup.has_phase and (is_poisson or link is not None):
        raise ValueError("Poisson counts, and data with a link, are real. observed is complex.")
    if setup.is_complex:
        term = on_modulus(whole, jnp.zeros(setup.shape[1:]))
    background = _background(background, setup, is_poisson)
    values = counts(setup.values, "observed") if is_poisson and read_noise is None else setup.values
    if is_poisson and link is None:
        term = Sum(term, NonNegative())

    like = np.zeros(setup.shape, jax.dtypes.canonicalize_dtype(float))
    seen = setup.operator.observed_entries
    check_operator(setup.operator, term, like, is_poisson and link is None)
    if getattr(noise, "shape", None) == np.shape(observed) != values.shape[setup.has_phase :]:
        noise = given.laid_out(_numbers(noise), as_shape(shape))[1]  # it is packed as the data are
    level = None if is_poisson else noise_level(noise, values, seen, setup.has_phase)
    estimate = None
    is_plain = not (is_poisson or setup.has_phase) and link is None
    if is_auto and is_plain and shows_picture(setup.operator, setup.shape, whole):
        estimate = level_of_picture(values, seen)
    if is_estimated := estimate is not None:
        level = noise = estimate
    law = base_family(family, dof, read_noise, values, seen)
    if link is not None:
        law = linked(law, link, background, np.zeros(values.shape, like.dtype))
        background = None
    likelihood = Likelihood(law, setup.operator, values, level, seen, background)
    image = _first_image(likelihood, term, like)
    if link is not None:
        check_link(likelihood, image, like.dtype)

    others: dict[str, Any] = (
        {} if level is None or noise is not None else {LOG_NOISE: log_of(level)}
    )
    output: Any = _complex_output if setup.is_complex else None
    if unknowns is not None:
        parametric = unknowns.operator(setup.operator, setup.prepared, like)
        likelihood = ParametricLikelihood(law, parametric, values, level, seen, background)
        others |= dict.fromkeys(likelihood.score_leaves, 0.0)
        output = output or _with_parameters
    if with_slopes is not None:
        others[SLOPES] = _variations_with_slopes(with_slopes)[0].flat_slopes(image)
    # The image is the leaf x whichever way "auto" has gone.
    is_leaf = bool(others) or is_estimated
    term = as_penalty({"x": term} | dict.fromkeys(others)) if is_leaf else term
    term = _with_default_scales(term if with_slopes is None else Sum(with_slopes, term), image)
    target = Target(FromArguments(as_given), term, (likelihood,), output=output)
    position = {"x": image} | others if is_leaf else image
    about = Imaging(setup.is_complex, former="noise=None" if is_estimated else "")
    return Model(target.replace(about=about), position)
