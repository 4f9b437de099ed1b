"""Linear maps from the unknown signal to the predictor of each observation.

A user builds an operator without saying how large the image is. A model then prepares it in three
steps: `Operator.skipping` tells it which axis holds colours, `Operator.laid_out` matches it to the
data, and `Operator.fitted` precomputes what depends on the image's shape.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import Array, Node, PyTree, static
from phmc_jax.likelihoods.host import HostMatrix, is_host_operator

Shape: TypeAlias = tuple[int, ...]
_COMPOSES = "@ composes operators; to apply A to an image, write A(image)."


class Footprint(NamedTuple):
    """Which inputs each output of an operator depends on.

    Along each axis, output j depends on the inputs from j·stride − back to j·stride + ahead. With
    ``wraps``, that range continues round the edges of the image.
    """

    back: Shape
    ahead: Shape
    stride: Shape
    wraps: bool = False

    def then(self, outer: "Footprint") -> "Footprint":
        """The footprint of this operator followed by ``outer``."""
        step = np.array(self.stride)
        spans = (
            self.back + step * outer.back,
            self.ahead + step * outer.ahead,
            step * outer.stride,
        )
        back, ahead, stride = (tuple(each.tolist()) for each in spans)
        return Footprint(back, ahead, stride, self.wraps or outer.wraps)


class Operator(Node):
    """A linear map A: the common type of all operators.

    Only ``A(x)``, `adjoint` and ``@`` are public. ``A @ B`` applies B first, and either may be a
    matrix or a linear function.

    Example:
        >>> A = phmc.operators.Downsample(2) @ phmc.operators.Blur(np.ones((3, 3)) / 9)
        >>> A(np.ones((8, 8))).shape, A.adjoint(np.ones((4, 4))).shape
        ((4, 4), (8, 8))
    """

    __array_ufunc__ = None  # so that NumPy leaves ``matrix @ operator`` to `__rmatmul__`
    is_pointwise: ClassVar[bool] = False  # whether A is diagonal

    def apply(self, signal: PyTree) -> jax.Array:
        """A·signal. A subclass defines it, unless its `fitted` returns another that does."""
        return self.fitted(signal.shape).apply(signal)

    def pull_back(self, values: jax.Array, like: PyTree) -> PyTree:
        """Aᵀ·values, without conjugation, shaped like the signal ``like``.

        A subclass defines it where it knows a quicker way than automatic differentiation.
        """
        return jax.vjp(self.apply, like)[1](values)[0]

    def fitted(self, shape: Shape) -> "Operator":
        """The operator made ready for signals of this shape. It raises if they do not suit it."""
        return self

    def skipping(self, axis: int, ndim: int) -> "Operator":
        """The same operator, for an image of ``ndim`` axes whose colours lie along ``axis``."""
        return self

    def laid_out(self, observed: Array, shape: Shape | None) -> tuple["Operator", Array]:
        """The operator and its data, rearranged so that the data are shaped like its output.

        ``shape`` is that of the signal, if the user gave it.
        """
        return self, observed

    def input_shape(self, output_shape: Shape) -> Shape | None:
        """The shape of the signal, or None if the output's shape does not determine it."""
        return output_shape

    def footprint(self, shape: Shape) -> Footprint | None:
        """Which inputs each output depends on, or None unless they are a few neighbours."""
        return None

    @property
    def is_pointwise_with_level(self) -> bool:
        """Whether each output depends only on its own entry and on one common intercept."""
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
        """Whether it correlates the entries more tightly than warm-up can learn from draws."""
        return False

    def squares_gradient(self, observed: Array) -> Callable[[jax.Array], jax.Array] | None:
        """The map x → Aᵀ(A·x − observed), if it has a quicker form than A and then Aᵀ."""
        return None

    @property
    def observed_entries(self) -> Array | None:
        """One for each output that is observed and zero for the others, or None without a mask."""
        return None

    def unmasked(self) -> "Operator":
        """The operator that also gives the outputs that were not observed, for predictions."""
        return self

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
            shape: The shape of x, where that of the data does not determine it.

        Returns:
            An array shaped like x.
        """
        operator, data = self.laid_out(_as_signal(data, "data"), as_shape(shape))
        shape = signal_shape(operator, data.shape, shape)
        operator = operator.fitted(shape)
        like = jnp.zeros(shape, output_of(operator, shape, data.dtype).dtype)
        return jnp.conj(operator.pull_back(jnp.conj(data).astype(like.dtype), like))

    def __matmul__(self, other: Any) -> "Operator":
        inner = as_operator(other)
        try:
            # An array that does not fit as a matrix was probably meant as an image.
            if type(inner) is Matrix:
                self.fitted(inner.matrix.shape[:1])
        except ValueError as error:
            raise TypeError(f"{_COMPOSES} As a matrix the array does not fit: {error}") from None
        return Composition(self, inner)

    def __rmatmul__(self, other: Any) -> "Operator":
        return Composition(as_operator(other), self)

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
    """Each entry of the signal is observed directly, as in denoising."""

    is_pointwise = True

    def apply(self, signal: jax.Array) -> jax.Array:
        return signal

    def footprint(self, shape: Shape) -> Footprint:
        return Footprint((0,) * len(shape), (0,) * len(shape), (1,) * len(shape))


class Matrix(Operator):
    """A dense or sparse matrix, times the flattened signal."""

    matrix: Any

    def input_shape(self, output_shape: Shape) -> Shape | None:
        return self.matrix.shape[1:]

    def fitted(self, shape: Shape) -> Self:
        if self.matrix.shape[1:] != (np.prod(shape),):
            raise ValueError(
                f"The operator is a matrix of shape {self.matrix.shape}, but the image has shape "
                f"{shape}. It needs a column for each pixel."
            )
        return self

    def apply(self, signal: jax.Array) -> jax.Array:
        return self.matrix @ signal.ravel()


class Hosted(Matrix):
    """A `HostMatrix`, whose flat output takes the shape of the data."""

    output_shape: Shape | None = static(default=None)

    def laid_out(self, observed: Array, shape: Shape | None) -> tuple[Operator, Array]:
        fits = observed.size == self.matrix.shape[0]
        return self.replace(output_shape=observed.shape) if fits else self, observed

    def input_shape(self, output_shape: Shape) -> Shape | None:
        # A square matrix is taken to keep the shape, and flat data to come from a flat signal.
        if np.prod(output_shape) == self.matrix.shape[1]:
            return output_shape
        return self.matrix.shape[1:] if len(output_shape) == 1 else None

    def apply(self, signal: jax.Array) -> jax.Array:
        return super().apply(signal).reshape(self.output_shape or -1)


class Function(Operator):
    """A linear JAX function that the user wrote."""

    function: Callable[[jax.Array], jax.Array]

    def input_shape(self, output_shape: Shape) -> Shape | None:
        try:
            return output_shape if output_of(self, output_shape).shape == output_shape else None
        except (TypeError, ValueError, IndexError):
            return None

    def apply(self, signal: jax.Array) -> jax.Array:
        return self.function(signal)


def as_operator(operator: Any) -> Operator:
    """An operator, made from a matrix, a linear function, a ``LinearOperator``, or None."""
    if operator is None or isinstance(operator, Operator):
        return operator or Identity()
    if is_host_operator(operator):
        return Hosted(HostMatrix.of(operator))
    if callable(operator):
        return Function(jax.tree_util.Partial(operator))
    matrix = _inputs.as_data(operator, "operator")
    entries = matrix.data if _inputs.is_sparse(matrix) else matrix
    if np.ndim(matrix) != 2 or (_inputs.is_concrete(entries) and not np.isfinite(entries).all()):
        raise ValueError(
            f"operator must be one of phmc.operators, a function, or a finite matrix. {_COMPOSES}"
        )
    return Matrix(matrix)


class Wrapper(Operator):
    """An operator that is built around another, ``outer``, out of which the data come.

    So by default it has that operator's mask, its Fourier structure and its checks of the data.
    """

    outer: Operator

    @property
    def is_periodic(self) -> bool:
        return self.outer.is_periodic

    @property
    def observed_entries(self) -> Array | None:
        return self.outer.observed_entries

    def unmasked(self) -> Self:
        return self.replace(outer=self.outer.unmasked())

    def check(self, observed: Array) -> None:
        self.outer.check(observed)


class Composition(Wrapper):
    """``outer`` applied to the output of ``inner``."""

    inner: Operator

    def apply(self, signal: jax.Array) -> jax.Array:
        return self.outer.apply(self.inner.apply(signal))

    def pull_back(self, values: jax.Array, like: PyTree) -> PyTree:
        return self.inner.pull_back(self.outer.pull_back(values, self.inner.apply(like)), like)

    def fitted(self, shape: Shape) -> Self:
        inner = self.inner.fitted(shape)
        return self.replace(outer=self.outer.fitted(output_of(inner, shape).shape), inner=inner)

    def skipping(self, axis: int, ndim: int) -> Self:
        return self.replace(
            outer=self.outer.skipping(axis, ndim), inner=self.inner.skipping(axis, ndim)
        )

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
        # If `inner` crops the image, an `outer` that wraps round joins pixels that lie further
        # apart than its own footprint says, since the margins that were cut lie between them.
        is_cropped = tuple(np.multiply(between, inner.stride)) != shape
        return None if outer.wraps and is_cropped else inner.then(outer)

    @property
    def is_periodic(self) -> bool:
        return self.outer.is_periodic and self.inner.is_periodic
