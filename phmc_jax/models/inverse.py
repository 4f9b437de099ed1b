"""Any linear inverse problem."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax import _inputs
from phmc_jax._compiling import Compiled
from phmc_jax._flags import lenient
from phmc_jax._labels import check_same_order
from phmc_jax._shards import is_sharded, on_host
from phmc_jax._tracing import trace_linear
from phmc_jax._trees import Numeric, PyTree, inner, largest, probe
from phmc_jax.diagnostics.uncertainty import check_residuals
from phmc_jax.likelihoods.counts import Photons
from phmc_jax.likelihoods.families import Gaussian, Kinked
from phmc_jax.likelihoods.instruments import InParts
from phmc_jax.likelihoods.likelihood import LOG_NOISE, FromArguments, Likelihood
from phmc_jax.likelihoods.operators import (
    Composition,
    Function,
    Operator,
    Shape,
    as_operator,
    output_of,
    signal_shape,
)
from phmc_jax.models import tables
from phmc_jax.models.model import (
    Model,
    as_given,
    inside,
    keeps_shards,
    log_of,
    noise_argument,
    spread,
)
from phmc_jax.models.readers import Reader, draws_of
from phmc_jax.models.responses import counts
from phmc_jax.penalties import NonNegative, Penalty, TotalVariation
from phmc_jax.penalties.approximation import flat_prior_residual, is_guessed
from phmc_jax.penalties.base import as_penalty, matched
from phmc_jax.penalties.bounds import is_constrained
from phmc_jax.penalties.core import Term, descendants
from phmc_jax.penalties.modulus import on_modulus
from phmc_jax.penalties.unknown_weight import with_default_rate
from phmc_jax.prox.conjugate import conjugate_gradients, ratio
from phmc_jax.results.result import Result
from phmc_jax.target import Target, cast_floats

_FAMILIES = {"gaussian": Gaussian(), "laplace": Kinked(1.0, 1.0), "poisson": Photons()}
# Stopping this early keeps the noise out of the start.
_START_ITERATIONS = 8
# A smaller imaginary share of a back-projection may be noise.
_LEAST_PHASE = 0.15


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
        return {"x": x, LOG_NOISE: draws[LOG_NOISE]} if LOG_NOISE in draws else x

    def mean_response(self, likelihood: Likelihood, draws: PyTree) -> np.ndarray:
        means = super().mean_response(likelihood, draws)
        is_in_parts = isinstance(likelihood.operator, InParts)
        return means[:, :, 0] + 1j * means[:, :, 1] if is_in_parts else means


def _complex_output(position: PyTree, *_: PyTree) -> dict[str, jax.Array]:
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


def _probes(operator: Operator, penalty: Term, like: jax.Array) -> dict[str, jax.Array]:
    """Ratios that vanish for a linear operator, and for a level that nothing sees."""
    first = probe(like, 0)
    second = probe(like, 1)
    one = jnp.ones_like(like)
    a, b, joint, level, point = map(
        operator.apply, (first, second, first - 2 * second, one, one * (first == jnp.max(first)))
    )
    prior_residual = flat_prior_residual(penalty, like)
    shifts = [prior_residual(v.ravel()) - prior_residual(0 * v.ravel()) for v in (one, first)]
    return {
        "bend": largest(joint - a + 2 * b) / largest((a, b)),
        "level": largest(level) / largest(a)
        + jnp.nan_to_num(largest(shifts[0]) / largest(shifts[1])),
        "lowest": jnp.min(point) / largest(point),
    }


def _back_projection(operator: Operator, data: jax.Array, like: jax.Array) -> jax.Array:
    """Conjugate gradients on the squared misfit, from the constant image that fits best."""

    def curve(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        image = operator.apply(direction)
        return operator.pull_back(image, like), inner(image, image)

    level = operator.apply(jnp.ones_like(like))
    x = jnp.full_like(like, ratio(inner(level, data), inner(level, level)))
    residual = operator.pull_back(data - operator.apply(x), like)
    # What is left after convergence is rounding, which would run off along the null space.
    floor = jnp.finfo(like.dtype).eps ** 0.5 * largest(operator.pull_back(data, like))
    return conjugate_gradients(curve, x, residual, lambda r: largest(r) > floor, _START_ITERATIONS)


def _start(operator: Operator, signal: Any, like: np.ndarray, is_positive: bool) -> np.ndarray:
    # A checkpoint holds a hash of the start, so other compiler options would refuse stored runs.
    found = Compiled(_back_projection)(*cast_floats((operator, signal), like.dtype), like)
    xp = _inputs.library(found)
    start = xp.asarray(found, float)
    floor = abs(start).mean() / 20
    return xp.maximum(start, xp.where(floor > 0, floor, 1)) if is_positive else start


def _noise_level(noise: Numeric | None, values: np.ndarray, seen: Any) -> Numeric:
    if noise is not None or seen is None:
        return noise_argument(noise, values)
    is_seen = _inputs.library(seen).broadcast_to(seen > 0, values.shape)
    if _inputs.is_concrete((values, seen)):
        return noise_argument(None, values[is_seen])
    return noise_argument(None, values, is_seen * 1.0)


def _phase_shares(operator: Operator, parts: jax.Array, like: jax.Array) -> list[jax.Array]:
    def back_projected(data: jax.Array) -> tuple[jax.Array, jax.Array]:
        image = jnp.conj(operator.pull_back(jnp.conj(data), like + 0j))
        unit = image / jnp.max(jnp.abs(image))
        return image, jnp.sqrt(
            jnp.sum((jnp.abs(unit) * unit.imag) ** 2) / jnp.sum(jnp.abs(unit) ** 4)
        )

    image, share = back_projected(jax.lax.complex(*parts))
    return [share, back_projected(operator.apply(jnp.abs(image)))[1]]


def _warn_of_phase(operator: Operator, values: np.ndarray, shape: tuple[int, ...]) -> None:
    """Compare the imaginary part of the back-projection with the one that a real image gives."""
    like = np.zeros(shape, jax.dtypes.canonicalize_dtype(float))
    if not _inputs.is_concrete((operator, values)):
        return
    try:
        arguments = cast_floats((operator, np.stack([values.real, values.imag])), like.dtype)
        share, expected = Compiled(_phase_shares, light=True)(*arguments, like)
    except (TypeError, ValueError):  # a function of the user's may take real images only
        return
    if _inputs.is_concrete(share) and share > _LEAST_PHASE + 2 * expected:
        _inputs.warn(
            "The data seem to come from an image with a phase, as complex coil maps leave one, but "
            "the model's image is real. Pass complex_image=True, or False to insist."
        )


def _check_operator(
    operator: Operator, penalty: Term, like: np.ndarray, counts_photons: bool
) -> None:
    program = Compiled(_probes, light=True)
    found = program(*cast_floats((operator, matched(penalty, like)), like.dtype), like)
    if not _inputs.is_concrete(found):
        return
    tolerance = np.finfo(like.dtype).eps ** 0.5
    if not found["bend"] <= tolerance:
        raise ValueError(
            "operator is not linear, or gives zero or NaN. Subtract any offset from the data, or "
            "pass it as background=. For a nonlinear model, write f and use Target."
        )
    if found["level"] <= tolerance and not is_constrained(penalty) and not is_guessed(penalty):
        raise ValueError(
            "Neither the operator nor the penalty sees the image's mean level, so the posterior "
            "is improper. Include frequency zero in a mask, and if that is in its middle, pass "
            "centered=True to Fourier. Or add a bound or an L1 term."
        )
    if counts_photons and found["lowest"] < -tolerance:
        raise ValueError(
            "Poisson counts need an operator with no negative entries. Clip the kernel."
        )


def _fitted(
    operator: Operator, penalty: Term, data_shape: Shape, shape: Shape | None
) -> tuple[Operator, Shape]:
    """The operator made ready for the image, whose channels it leaves apart, and that shape."""
    variations = [each for each in descendants(penalty) if isinstance(each, TotalVariation)]
    for axis in {each.channel_axis for each in variations if each.channel_axis is not None}:
        operator = operator.skipping(axis % len(data_shape), len(data_shape))
    shape = signal_shape(operator, data_shape, shape)
    if any(each.channel_axis is None and each.axes is None for each in variations):
        tables.refuse_colour(shape)
    return operator.fitted(shape), shape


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


@lenient
@keeps_shards
def inverse_problem(
    observed: Any,
    operator: Any,
    penalty: Penalty | None,
    *,
    family: str = "gaussian",
    noise: Numeric | None = None,
    background: Numeric | None = None,
    shape: tuple[int, ...] | None = None,
    complex_image: bool | None = None,
) -> Model:
    """``observed`` is ``operator(x) + background`` with noise, under the prior ``exp(−penalty)``.

    Args:
        observed: Real or complex. What a last `Mask` or `Fourier` leaves out is ignored.
        operator: One of `phmc_jax.operators`, a linear JAX function, a dense or sparse matrix for
            the flattened image, or None for denoising.
        penalty: Any. Wrap it in `UnknownWeight` to sample its weight.
        family: "gaussian", "laplace" or "poisson". The last keeps the image at zero or above.
        noise: The sd of Gaussian noise or the scale of Laplace noise, in each part of a complex
            number; None samples it.
        background: A known number, or an array that fits the data.
        shape: Of the image, where the operator does not tell it.
        complex_image: By default, only if the data are complex and the operator is real.

    Returns:
        A `Model`, whose position is the image, or the leaves ``x`` and ``log_noise``. A complex
        image has its two parts on a leading axis, and its draws are the leaves ``real``, ``imag``
        and ``magnitude``.

    Example:
        >>> blur = phmc.operators.Blur(np.ones((3, 3)) / 9, boundary="valid")
        >>> inverse_problem(np.eye(8), blur, phmc.penalties.TotalVariation(), noise=0.1)[1].shape
        (10, 10)
    """
    if family not in _FAMILIES:
        raise ValueError(f"family must be one of {', '.join(_FAMILIES)}, but got {family!r}.")
    if hasattr(background, "iloc"):
        check_same_order({"observed": observed, "background": background})
    observed = on_host(observed) if is_sharded(observed) else observed
    has_phase = np.iscomplexobj(observed)
    is_poisson = family == "poisson"
    if has_phase and not _inputs.is_concrete(observed):
        values: np.ndarray = observed
    elif has_phase:
        values = np.ma.filled(np.ma.asarray(observed, complex), np.nan)
    else:
        values = tables.numbers(observed, "observed", missing_allowed=True)
    term = as_penalty(penalty)
    operator, shape = _fitted(as_operator(operator), term, values.shape, shape)
    dtype = jax.dtypes.canonicalize_dtype(float)
    turns_phase = jnp.iscomplexobj(output_of(operator, shape))
    is_complex = _is_complex(complex_image, has_phase, turns_phase)
    if is_poisson and (has_phase or noise is not None):
        raise ValueError("Poisson counts are real, and have no noise level. Leave out noise=.")
    values = _seen_data(values, operator)
    if turns_phase and complex_image is None:
        _warn_of_phase(operator, values, shape)
    operator = _traced(
        operator, jax.ShapeDtypeStruct(shape, np.result_type(dtype, 1j if is_complex else 0.0))
    )
    if has_phase:
        operator = InParts(operator, is_complex)
        values = _inputs.library(values).stack([values.real, values.imag])
    if is_complex:
        term, shape = on_modulus(term, jnp.zeros(shape)), (2, *shape)  # type: ignore[assignment]
    if background is not None:
        checked = _inputs.non_negative if is_poisson else _inputs.finite
        background = checked(background, "background")
        if has_phase:
            raise ValueError("Subtract the background from complex data, and leave it out.")
        _inputs.broadcasts_to(background, values.shape, "background")
    if is_poisson:
        values = counts(values, "observed")
        term = term + NonNegative()

    like = np.zeros(shape, dtype)
    seen = operator.observed_entries
    _check_operator(operator, term, like, is_poisson)
    signal = (values - (0 if background is None else background)) * (1 if seen is None else seen)
    start = inside(term, _start(operator, signal, like, is_poisson))
    term = with_default_rate(term, spread(start) / 100)  # type: ignore[assignment]
    level = None if is_poisson else _noise_level(noise, values, seen)
    likelihood = Likelihood(_FAMILIES[family], operator, values, level, seen, background)
    position: PyTree = start
    if noise is None and level is not None:
        position = {"x": start, LOG_NOISE: log_of(level)}
        term = as_penalty({"x": term, LOG_NOISE: None})
    output = _complex_output if is_complex else None
    target = Target(FromArguments(as_given), term, (likelihood,), output=output)
    return Model(target.replace(about=Imaging(is_complex)), position)
