"""Read from the program of f that it is a sum of local terms, or check the user's word for it.

A term is *local* if it belongs to one entry of an array and depends only on entries near that one.
Its *reach* is how near. To read f, we run its traced program on values that carry their reach.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.tracing import Traced, bind, equations, interpret
from phmc_jax._core.trees import Array, PyTree, probe
from phmc_jax.likelihoods.likelihood import Likelihood, signal_in
from phmc_jax.penalties.locality import LocalTerms, NotLocalError, local_terms
from phmc_jax.penalties.unknown_weight import at_weights
from phmc_jax.structure.hyperparameters.base import Hyperparameters, by_path
from phmc_jax.structure.leaves import terms_on_leaves
from phmc_jax.target import Target

_MARK = "phmc_jax.local:"
_ELEMENTWISE = frozenset(
    """abs add and atan cbrt clamp convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1
    ge gt integer_pow le lgamma log log1p logistic lt max min mul name ne neg not or pow rsqrt
    select_n sign sin sinh sqrt square stop_gradient sub tanh""".split()  # noqa: SIM905
)
# A transform such as the FFT spreads its rounding everywhere.
_TOLERANCE = 1e-3


def local(terms: jax.Array, *, reach: int) -> jax.Array:
    """Declare, inside f, that each of these terms depends only on the entries of x near its own.

    If f is a sum of such terms, a large image can be tested a patch at a time, which is much
    quicker. Terms that see one entry each need no declaration. A false one is refused.

    Args:
        terms: An array shaped like the position.
        reach: ``terms[i]`` depends on ``x[j]`` only where i and j differ by at most this along
            every axis. Nothing may wrap round.

    Returns:
        ``terms``.

    Example:
        >>> def f(x, y):
        ...     blurred = jax.scipy.signal.convolve(x, jnp.ones((3, 3)) / 9, "same")
        ...     return jnp.sum(local((blurred - y) ** 2 / 2, reach=1))
        >>> float(f(jnp.zeros((4, 4)), 1.0))
        8.0
    """
    return checkpoint_name(terms, f"{_MARK}{_inputs.count(reach, 'reach', 0)}")


class _Varying(NamedTuple):
    """A value that depends on x."""

    value: jax.Array
    reach: int | None  # None unless it has an entry for each of x's, in the same order
    terms: jax.Array | None = None  # for a number: what it is the sum of, but for a constant


def _linear(name: str, inputs: Sequence[Any]) -> jax.Array | None:
    """The local terms of a result that is a linear function of sums of local terms, or None."""
    sums = [each.terms if isinstance(each, _Varying) else None for each in inputs]
    if any(isinstance(x, _Varying) and s is None for x, s in zip(inputs, sums, strict=True)):
        return None
    first, last = (0.0 if each is None else each for each in (sums[0], sums[-1]))
    if name in ("add", "sub", "neg"):
        return jnp.asarray(
            -first if name == "neg" else first + last if name == "add" else first - last
        )
    if name in ("mul", "div") and sums[1] is None:
        return first * inputs[1] if name == "mul" else first / inputs[1]
    if name == "mul" and sums[0] is None:
        return inputs[0] * last
    return sums[0] if name in ("reshape", "squeeze", "copy", "reduce_sum") else None


def _classified(equation: Any, inputs: list[Any], value: jax.Array, x: jax.Array) -> _Varying:
    """How ``value``, the result of one operation on these inputs, depends on x."""
    name = equation.primitive.name
    params = equation.params
    if name == "name" and params["name"].startswith(_MARK):
        if value.shape != x.shape:
            raise ValueError(
                f"local needs terms shaped like the position, {x.shape}, but got {value.shape}. "
                "Pad them with zeros."
            )
        return _Varying(value, int(params["name"].removeprefix(_MARK)))
    varying = [each for each in inputs if isinstance(each, _Varying)]
    reaches = [each.reach for each in varying if each.reach is not None]
    if len(reaches) < len(varying) or not hasattr(value, "size"):
        return _Varying(value, None)
    if any(each.terms is not None for each in varying):
        is_cast = name == "convert_element_type" and _inputs.is_floating(value)
        terms = None if value.ndim else _linear("copy" if is_cast else name, inputs)
        return _Varying(value, None if terms is None else max(reaches), terms)
    if name == "reduce_sum" and not value.ndim:
        return _Varying(value, max(reaches), varying[0].value.reshape(x.shape))
    axes = list(params.get("broadcast_dimensions", params.get("dimensions")) or ())
    is_reshaped = name in ("reshape", "squeeze", "broadcast_in_dim") and axes == sorted(axes)
    keeps_order = name in _ELEMENTWISE or is_reshaped
    return _Varying(value, max(reaches) if keeps_order and value.size == x.size else None)


def _follow(x: jax.Array, equation: Any, inputs: list[Any]) -> Sequence[Any]:
    """Apply one operation of f, and note how each of its results depends on x."""
    if equation.effects:  # a value may pass through a mutable reference, where none can follow it
        raise NotLocalError("f has side effects")
    outputs = bind(
        equation, [each.value if isinstance(each, _Varying) else each for each in inputs]
    )
    if not any(isinstance(each, _Varying) for each in inputs):
        return outputs
    return [_classified(equation, inputs, value, x) for value in outputs]


def terms_of_likelihood(likelihood: Likelihood, position: PyTree) -> LocalTerms:
    """The loss of each observation, placed at the entry of the signal that it is centred on."""
    x = signal_in(position)
    footprint = likelihood.operator.footprint(x.shape) if hasattr(x, "shape") else None
    if footprint is None or x.size < 2:
        raise NotLocalError("the operator")
    losses = likelihood.losses(position).astype(x.dtype)
    sides = zip(x.shape, losses.shape, footprint.stride, strict=True)
    padding = [(0, n - (count - 1) * stride - 1, stride - 1) for n, count, stride in sides]
    terms = jax.lax.pad(losses, jnp.zeros((), x.dtype), padding)
    return LocalTerms(terms, footprint.back, footprint.ahead, footprint.wraps)


def terms_of_f(target: Target, position: PyTree) -> LocalTerms:
    """Local terms that sum to f, up to a constant. Raises `NotLocalError` if none are found."""
    if (likelihood := target.likelihood) is not None:
        return terms_of_likelihood(likelihood, position)
    x, *others = jax.tree.leaves(position)
    if others or x.size < 2:
        raise NotLocalError("several leaves, or one entry")
    found = interpret(target.smooth, position, functools.partial(_follow, x), _Varying(x, 0))
    if not isinstance(found, _Varying):
        return LocalTerms.pointwise(jnp.zeros_like(x))
    if found.terms is None or found.reach is None:
        raise NotLocalError("f")
    reach = tuple(min(found.reach, length - 1) for length in x.shape)
    return LocalTerms(found.terms.astype(x.dtype), reach, reach)


def _selections(length: int, reach: int) -> Iterator[np.ndarray]:
    """Sets of entries to perturb.

    Evenly spaced entries reveal a reach that is a little too short. All the entries to one side of
    a cut reveal a dependence on distant ones.
    """
    index = np.arange(length)
    for period in (4 * reach + 3, 4 * reach + 5):
        yield from (index % period == offset for offset in range(min(period, length)))
    for cut in np.unique(np.linspace(1, length - 1, 9, dtype=int)):
        yield from (index < cut, index >= cut)


def _changes(
    target: Target, x: PyTree, other: PyTree, chosen: jax.Array, *, axis: int
) -> jax.Array:
    """For each selection of places along the axis, how much it moves the terms at each place."""
    before = terms_of_f(target, x).values
    rest = tuple(k for k in range(before.ndim) if k != axis)

    def change(is_moved: jax.Array) -> jax.Array:
        moved = jax.tree.map(
            lambda a, b: jnp.where(jnp.expand_dims(is_moved, rest), b, a), x, other
        )
        return jnp.max(jnp.nan_to_num(jnp.abs(terms_of_f(target, moved).values - before)), rest)

    return jax.lax.map(change, chosen)


def reach_of(terms: Callable[[PyTree], LocalTerms], like: PyTree) -> LocalTerms | None:
    """How far the terms that this function gives look, or None if it finds that they are not local.

    The function is only traced, so the ``values`` of the answer mean nothing.
    """
    found = []
    try:
        jax.eval_shape(lambda x: found.append(terms(x)), like)
    except NotLocalError:
        return None
    return found[0]._replace(values=np.zeros(()))  # type: ignore[arg-type]


def reach_of_potential(
    target: Target, like: PyTree, hyperparameters: Hyperparameters
) -> LocalTerms | None:
    """How far the terms of U look, given the hyperparameters.

    None unless the signal is one array, no penalty sees another leaf, and all terms are local.
    """
    terms = by_path(terms_on_leaves(target.penalty, like))
    of_hyperparameters = (terms[name] for name in hyperparameters.leaves)
    if len(jax.tree.leaves(hyperparameters.signal_of(like))) > 1 or any(of_hyperparameters):
        return None
    penalty = at_weights(target.penalty, like, {})
    return reach_of(lambda x: terms_of_f(target, x).plus(local_terms(penalty, x, None, None)), like)


def declares_locality(target: Target, like: PyTree) -> bool:
    """Whether f calls `local`."""
    if not isinstance(target.f, Traced) or "name" not in target.f.program.outline:
        return False
    program = jax.make_jaxpr(target.smooth)(like).jaxpr
    return any(str(each.params.get("name")).startswith(_MARK) for each in equations(program))


def check_declaration(target: Target, start: PyTree) -> None:
    """Refuse an f whose terms look further than `local` says, as far as a quick probe can tell."""
    if not declares_locality(target, start):
        return
    if (found := reach_of(lambda x: terms_of_f(target, x), start)) is None:
        _inputs.warn(
            "local has no effect, since f is not a weighted sum of local terms of one array. "
            "Declare every term of f that sees more than one entry."
        )
        return
    # Two irregular points near the start, since at a flat one a dependence may vanish.
    x, other = (
        jax.tree.map(lambda v, u: v + (1.5 + u) * 0.1 * (np.std(v) or 1), start, probe(start, seed))
        for seed in (0, 1)
    )
    for axis, length in enumerate(np.shape(jax.tree.leaves(start)[0])):
        reach = found.back[axis]
        if reach >= length - 1:
            continue
        chosen = np.array(list(_selections(length, reach)))
        changes = np.asarray(Compiled(_changes)(target, x, other, chosen, axis=axis))
        padded = np.pad(chosen, ((0, 0), (reach, reach)))
        is_near = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, 1).any(-1)
        if (far := np.where(is_near, 0, changes)).max() > _TOLERANCE * changes.max():
            raise ValueError(
                f"f declares local terms with reach={reach}, but the term at index "
                f"{far.max(0).argmax()} of axis {axis} depends on entries further away, which "
                "would bias the draws. Raise reach; or, if the terms wrap round, leave out local."
            )


def refuse_if_declared(target: Target, like: PyTree, is_certified: Array | bool) -> None:
    """Raise if the tiles of an f that calls `local` were found not to be independent.

    Inside ``jit`` the error can only come from a call back to the host, when the program runs.
    """

    def check(is_certified: Array | bool) -> None:
        if not np.all(is_certified):
            raise ValueError(
                "f declares local terms, but they or their gradient depend on entries further away "
                "than the reach, which would bias the draws. Raise reach, or leave out local."
            )

    if is_certified is not True and declares_locality(target, like):
        if _inputs.is_concrete(is_certified):
            check(is_certified)
        else:
            jax.debug.callback(check, is_certified)
