"""Linear maps from the unknown signal to the predictor of each observation."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import Array, Node, Numeric, PyTree, static
from phmc_jax.likelihoods.host import HostMap, is_host_operator

Shape: TypeAlias = tuple[int, ...]
_COMPOSES = "@ composes operators; to apply A to an image, write A(image)."


class Footprint(NamedTuple):
    """Along each axis, output j sees the inputs from j·stride − back to j·stride + ahead."""

    back: Shape
    ahead: Shape
    stride: Shape
    wraps: bool = False

    @classmethod
    def pointwise(cls, ndim: int) -> "Footprint":
        """Each output sees its own input alone."""
        return cls((0,) * ndim, (0,) * ndim, (1,) * ndim)

    def then(self, outer: "Footprint") -> "Footprint":
        """The footprint of this operator followed by ``outer``."""

        def joined(own: Shape, other: Shape) -> Shape:
            return tuple(a + b * s for a, b, s in zip(own, other, self.stride, strict=True))

        stride = joined((0,) * len(self.stride), outer.stride)
        reaches = joined(self.back, outer.back), joined(self.ahead, outer.ahead)
        return Footprint(*reaches, stride, self.wraps or outer.wraps)


class Operator(Node):
    """A linear map A: the common type of all operators.

    Only ``A(x)``, `adjoint` and ``@`` are public. ``A @ B`` applies B first, and either may be a
    matrix or a linear function.

    Example:
        >>> A = phmc.operators.Downsample(2) @ phmc.operators.Blur(np.ones((3, 3)) / 9)
        >>> A(np.ones((8, 8))).shape, A.adjoint(np.ones((4, 4))).shape
        ((4, 4), (8, 8))
    """

    __array_ufunc__ = None  # so that NumPy leaves ``matrix @ operator`` to us
    is_pointwise: ClassVar[bool] = False  # whether each output sees its own entry alone

    @abc.abstractmethod
    def apply(self, signal: PyTree) -> jax.Array:
        """A·signal, once `fitted`."""

    def pull_back(self, values: jax.Array, like: PyTree) -> PyTree:
        """The transpose of `apply`, as JAX defines it."""
        return jax.vjp(self.apply, like)[1](values)[0]

    def fitted(self, shape: Shape) -> "Operator":
        """The operator made ready for signals of this shape. It raises if they do not suit it."""
        return self

    def skipping(self, axis: int, ndim: int) -> "Operator":
        """The same operator, for an image of ``ndim`` axes whose channels are along this one."""
        return self

    def laid_out(self, observed: Array, shape: Shape | None) -> tuple["Operator", Array]:
        """The operator and its data, in forms that match. ``shape`` is the signal's, if known."""
        return self, observed

    def input_shape(self, output_shape: Shape) -> Shape | None:
        """The shape of the signal, or None if the output's shape does not determine it."""
        return output_shape

    def footprint(self, shape: Shape) -> Footprint | None:
        """Which inputs each output sees, or None unless they are a few neighbours."""
        return None

    @property
    def is_pointwise_with_level(self) -> bool:
        """Whether each output sees its own entry, plus one entry that they all share."""
        return False

    @property
    def is_periodic(self) -> bool:
        """Whether the Fourier basis diagonalises AᵀA."""
        return False

    @property
    def convolved_axes(self) -> tuple[int, ...] | None:
        """If A is a real periodic convolution, the axes along which it acts."""
        return None

    def couples_strongly(self, signal: PyTree, is_large: bool) -> bool:
        """Whether it couples the entries more tightly than a mass matrix can learn in warm-up."""
        return False

    def hashed_with(self, observed: Array) -> PyTree:
        """The arrays that identify it in a checkpoint, if those are not simply its leaves."""
        return None

    @property
    def observed_entries(self) -> Array | None:
        """One where an output is observed, if some are not."""
        return None

    def unmasked(self) -> "Operator":
        """The operator that also gives the outputs that were not observed."""
        return self

    def count(self, observed: Array) -> Numeric:
        """How many entries of ``observed`` are observations."""
        seen = self.observed_entries
        return observed.size if seen is None else jnp.sum(seen) * (observed.size // seen.size)

    def check(self, observed: Array) -> None:
        """Warn of data that cannot have come through this operator."""

    @lenient
    def __call__(self, x: Any) -> jax.Array:
        """A·x."""
        x = _as_signal(x, "x")
        return self.fitted(x.shape).apply(x)

    @lenient
    def adjoint(self, data: Any, *, shape: Shape | None = None) -> jax.Array:
        """The conjugate transpose of A, times ``data``.

        Args:
            data: Shaped like ``A(x)``.
            shape: That of x, where the data do not tell it.

        Returns:
            An array shaped like x.
        """
        operator, data = self.laid_out(_as_signal(data, "data"), as_shape(shape))
        like = jnp.zeros(signal_shape(operator, data.shape, shape), data.dtype)
        operator = operator.fitted(like.shape)
        like = like.astype(jax.eval_shape(operator.apply, like).dtype)
        return jnp.conj(operator.pull_back(jnp.conj(data).astype(like.dtype), like))

    def __matmul__(self, other: Any) -> "Operator":
        inner = as_operator(other)
        try:
            if isinstance(inner, Matrix):
                self.fitted(inner.matrix.shape[:1])
        except ValueError as error:
            raise TypeError(f"{_COMPOSES} As a matrix the array does not fit: {error}") from None
        return Composition(self, inner)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError(f"An operator is no array. {_COMPOSES}")

    def __mul__(self, other: Any) -> "Operator":
        raise TypeError(
            "An operator cannot be multiplied. Scale its kernel, or compose it with a function: "
            "A @ (lambda x: 100 * x)."
        )

    __rmul__ = __mul__

    @property
    def T(self) -> "Operator":
        """Raise an error that points to `adjoint`."""
        raise AttributeError("An operator has no T. For its transpose, call A.adjoint(data).")

    def __rmatmul__(self, other: Any) -> "Operator":
        return Composition(as_operator(other), self)


def _as_signal(values: Any, name: str) -> jax.Array:
    array = jnp.asarray(_inputs.as_array(values, name))
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def output_of(operator: Operator, shape: Shape, dtype: Any = float) -> jax.ShapeDtypeStruct:
    """The shape and the type of what a fitted operator returns."""
    like = jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))
    return jax.eval_shape(lambda operator, x: operator.apply(x), operator, like)


def as_shape(shape: Any) -> Shape | None:
    """A user's ``shape``, if it is given, as a tuple of lengths."""
    return None if shape is None else tuple(_inputs.count(n, "shape") for n in np.atleast_1d(shape))


def signal_shape(operator: Operator, output_shape: Shape, given: Shape | None) -> Shape:
    """The shape of x, checked against that of the data."""
    shape = as_shape(operator.input_shape(output_shape) if given is None else given)
    if shape is None:
        raise ValueError("The operator does not tell the shape of the image. Pass shape=.")
    if (found := output_of(operator.fitted(shape), shape).shape) != output_shape:
        raise ValueError(
            f"The operator maps an image of shape {shape} to shape {found}, but the data have "
            f"shape {output_shape}. Correct shape=, the operator, or the order of the data's axes."
        )
    return shape


class Identity(Operator):
    """Each entry is seen once."""

    is_pointwise = True

    def apply(self, signal: jax.Array) -> jax.Array:
        return signal

    def footprint(self, shape: Shape) -> Footprint:
        return Footprint.pointwise(len(shape))


def as_indicator(mask: Any) -> np.ndarray:
    """Ones where a mask is true, and zeros elsewhere."""
    values = _inputs.library(mask).asarray(_inputs.finite(mask, "mask"))
    if _inputs.is_concrete(values) and len(np.unique(values[values != 0])) != 1:
        raise ValueError("mask must be true where there are data, and false elsewhere.")
    is_other = (values != 0) & (values != values.ravel()[abs(values).argmax()])
    return _inputs.nan_where(is_other, (values != 0).astype(float))


class Mask(Identity):
    """Keeps the pixels that were seen, and gives zero at the others.

    Args:
        mask: True where a pixel was seen. It is shaped like the image, or like one channel of it.

    Example:
        >>> Mask([True, False])([3.0, 4.0]).tolist()
        [3.0, 0.0]
    """

    seen: Array

    def __init__(self, mask: Any) -> None:
        self.seen = as_indicator(mask)

    def skipping(self, axis: int, ndim: int) -> "Mask":
        is_one_channel = self.seen.ndim == ndim - 1 and axis < ndim - 1
        return (
            self.replace(seen=_inputs.library(self.seen).expand_dims(self.seen, axis))
            if is_one_channel
            else self
        )

    def fitted(self, shape: Shape) -> "Mask":
        seen = self.seen[..., None] if self.seen.shape == shape[:-1] else self.seen
        if seen.shape not in [
            shape,
            *((*shape[:k], 1, *shape[k + 1 :]) for k in range(len(shape))),
        ]:
            raise ValueError(
                f"mask has shape {self.seen.shape}, but is applied to shape {shape}. Give it "
                "one entry for each pixel."
            )
        return self.replace(seen=seen)

    def apply(self, signal: jax.Array) -> jax.Array:
        return signal * self.seen

    @property
    def observed_entries(self) -> Array:
        return self.seen

    def unmasked(self) -> Operator:
        return Identity()


class Matrix(Operator):
    """A dense or sparse matrix, times the flattened signal."""

    matrix: Any

    def input_shape(self, output_shape: Shape) -> Shape:
        return self.matrix.shape[1:]

    def fitted(self, shape: Shape) -> "Matrix":
        if self.matrix.shape[1:] != (np.prod(shape),):
            raise ValueError(
                f"The operator is a matrix of shape {self.matrix.shape}, but the image has shape "
                f"{shape}. It needs a column for each pixel."
            )
        return self

    def apply(self, signal: jax.Array) -> jax.Array:
        return self.matrix @ signal.ravel()


class Function(Operator):
    """A linear function of the user's."""

    function: Callable[[jax.Array], jax.Array]

    def input_shape(self, output_shape: Shape) -> Shape | None:
        try:
            return output_shape if output_of(self, output_shape).shape == output_shape else None
        except (TypeError, ValueError, IndexError):
            return None

    def apply(self, signal: jax.Array) -> jax.Array:
        return self.function(signal)


class Hosted(Operator):
    """An operator from outside JAX. It sees flat arrays, and its output takes the data's shape."""

    product: HostMap = static()
    output_shape: Shape | None = static(default=None)

    def laid_out(self, observed: Array, shape: Shape | None) -> tuple[Operator, Array]:
        fits = observed.size == self.product.shape[0]
        return self.replace(output_shape=observed.shape) if fits else self, observed

    def input_shape(self, output_shape: Shape) -> Shape | None:
        count = self.product.shape[1]
        if np.prod(output_shape) == count:
            return output_shape
        return (count,) if len(output_shape) == 1 else None

    def fitted(self, shape: Shape) -> "Hosted":
        if np.prod(shape) != self.product.shape[1]:
            raise ValueError(
                f"The operator has shape {self.product.shape}, but the image has shape {shape}. "
                "It needs a column for each pixel."
            )
        return self

    def apply(self, signal: jax.Array) -> jax.Array:
        return self.product(signal).reshape(self.output_shape or -1)


def as_operator(operator: Any) -> Operator:
    """An operator, made from a matrix, a linear function, a ``LinearOperator``, or None."""
    if operator is None or isinstance(operator, Operator):
        return operator or Identity()
    if is_host_operator(operator):
        return Hosted(HostMap(operator))
    if callable(operator):
        return Function(jax.tree_util.Partial(operator))
    matrix = _inputs.as_data(operator, "operator")
    entries = matrix.data if _inputs.is_sparse(matrix) else matrix
    if np.ndim(matrix) != 2 or (_inputs.is_concrete(entries) and not np.isfinite(entries).all()):
        raise ValueError(
            f"operator must be one of phmc.operators, a function, or a finite matrix. {_COMPOSES}"
        )
    return Matrix(matrix)


class Composition(Operator):
    """``outer`` after ``inner``."""

    outer: Operator
    inner: Operator

    def apply(self, signal: jax.Array) -> jax.Array:
        return self.outer.apply(self.inner.apply(signal))

    def pull_back(self, values: jax.Array, like: PyTree) -> PyTree:
        return self.inner.pull_back(self.outer.pull_back(values, self.inner.apply(like)), like)

    def fitted(self, shape: Shape) -> "Composition":
        inner = self.inner.fitted(shape)
        return Composition(self.outer.fitted(output_of(inner, shape).shape), inner)

    def laid_out(self, observed: Array, shape: Shape | None) -> tuple[Operator, Array]:
        between = shape and output_of(self.inner.fitted(shape), shape).shape
        outer, observed = self.outer.laid_out(observed, between)
        inner = self.inner
        if isinstance(inner, Hosted) and (between := outer.input_shape(observed.shape)):
            inner, _ = inner.laid_out(np.empty(between, bool), shape)
        return self.replace(outer=outer, inner=inner), observed

    def input_shape(self, output_shape: Shape) -> Shape | None:
        between = self.outer.input_shape(output_shape)
        return between and self.inner.input_shape(between)

    def footprint(self, shape: Shape) -> Footprint | None:
        between = output_of(self.inner, shape).shape
        inner = self.inner.footprint(shape)
        outer = self.outer.footprint(between)
        if inner is None or outer is None:
            return None
        # What wraps round a cropped image reaches across the margins too.
        is_cropped = tuple(np.multiply(between, inner.stride)) != shape
        return None if outer.wraps and is_cropped else inner.then(outer)

    def skipping(self, axis: int, ndim: int) -> Operator:
        return self.replace(
            outer=self.outer.skipping(axis, ndim), inner=self.inner.skipping(axis, ndim)
        )

    def check(self, observed: Array) -> None:
        self.outer.check(observed)

    @property
    def is_periodic(self) -> bool:
        return self.outer.is_periodic and self.inner.is_periodic

    @property
    def observed_entries(self) -> Array | None:
        return self.outer.observed_entries

    def unmasked(self) -> Operator:
        return self.replace(outer=self.outer.unmasked())


class FastLeastSquares(Operator):
    """An operator that has a quicker way to the gradient of a sum of squares than its adjoint."""

    @abc.abstractmethod
    def least_squares(self, observed: Array) -> Callable[[jax.Array], tuple[jax.Array, jax.Array]]:
        """A function for ``|A·signal − observed|² / 2`` and its gradient."""
