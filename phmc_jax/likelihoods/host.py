"""A linear map from outside JAX, such as SciPy's ``LinearOperator``, which the host applies."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

# Chains run in threads, and a user's operator may keep buffers of its own.
_ONE_AT_A_TIME = threading.RLock()
# The relative error allowed in ⟨y, Ax⟩ = ⟨Aᴴy, x⟩. An operator that computes in float32 passes.
_ADJOINT_TOLERANCE = 1e-3


def is_host_operator(operator: Any) -> bool:
    """Whether it has the methods of a ``LinearOperator``."""
    return hasattr(operator, "matvec")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class HostMatrix:
    """Stands in for a matrix in JAX code: ``matrix @ vector`` calls back to the user's object.

    Two that were made from the same object are equal, so they share their compiled programs.
    """

    matvec: Callable[[np.ndarray], Any]
    rmatvec: Callable[[np.ndarray], Any]
    shape: tuple[int, ...]
    is_complex: bool = False

    @classmethod
    def of(cls, operator: Any) -> Self:
        """Wrap the user's object, after a random test that its ``rmatvec`` is the adjoint."""
        if not hasattr(operator, "rmatvec") or len(getattr(operator, "shape", ())) != 2:
            raise TypeError(
                "An operator with matvec needs rmatvec too, for its adjoint, and shape = (outputs, "
                "inputs). Build it with scipy.sparse.linalg.LinearOperator(shape, matvec, rmatvec)."
            )
        matrix = cls(operator.matvec, operator.rmatvec, tuple(map(int, operator.shape)))
        generator = np.random.default_rng(0)
        for x in generator.normal(size=(2, matrix.shape[1])):
            image = matrix._product("matvec", x)
            # y is Ax plus noise. A purely random y would make both inner products small, and so
            # hide an adjoint of the wrong scale.
            real, imaginary = generator.normal(size=(2, len(image)))
            noise = real + 1j * imaginary if np.iscomplexobj(image) else real
            y = image + noise * np.sqrt(np.mean(np.abs(image) ** 2))
            forward = np.vdot(y, image)
            backward = np.vdot(matrix._product("rmatvec", y), x)
            if not np.isfinite([forward, backward]).all():
                raise ValueError("The operator gives NaN or inf for a finite vector.")
            if abs(forward - backward) > _ADJOINT_TOLERANCE * np.linalg.norm(image) ** 2:
                raise ValueError(
                    f"The operator's rmatvec is not the adjoint of its matvec: ⟨y, Ax⟩ is "
                    f"{forward:.6g}, but ⟨Aᴴy, x⟩ is {backward:.6g}. Check its scale and edges, "
                    "that a kernel is flipped, and that complex factors are conjugated."
                )
        return dataclasses.replace(matrix, is_complex=np.iscomplexobj(image))

    def _product(self, name: str, vector: np.ndarray) -> np.ndarray:
        """Call the user's "matvec" or "rmatvec", and check what it returns."""
        length = self.shape[name == "rmatvec"]
        try:
            with _ONE_AT_A_TIME:
                found = np.array(getattr(self, name)(vector.copy())).ravel()
        except Exception as error:
            raise ValueError(f"The operator's {name} raised {error!r}.") from error
        if found.size != length:
            raise ValueError(
                f"The operator's {name} returned {found.size} numbers, but its shape, "
                f"{self.shape}, promises {length}."
            )
        return found

    @np.errstate(over="ignore")
    def _padded_product(self, name: str, padded: Any) -> np.ndarray:
        """`_product` in double precision, between vectors that are padded to one length."""
        padded = np.asarray(padded)
        if not np.isfinite(padded).all():  # as in a trajectory that has diverged
            return np.full_like(padded, np.nan)
        vector = padded[: self.shape[name == "matvec"]].astype(complex)
        # An operator with complex output may yet accept real images only.
        image = self._product(name, vector if vector.imag.any() else vector.real)
        image = image if self.is_complex else image.real
        return np.pad(image, (0, len(padded) - len(image))).astype(padded.dtype)

    def __matmul__(self, vector: jax.Array) -> jax.Array:
        """The product with a vector, in a form that JAX can differentiate and transpose."""
        if jnp.iscomplexobj(vector) and not self.is_complex:
            return jax.lax.complex(self @ vector.real, self @ vector.imag)

        def call(name: str, padded: jax.Array) -> jax.Array:
            on_host = functools.partial(self._padded_product, name)
            like = jax.ShapeDtypeStruct(padded.shape, padded.dtype)
            return jax.pure_callback(on_host, like, padded, vmap_method="sequential")

        # A linear solve is JAX's one public operation that takes any map together with its
        # transpose. It must be square, hence the padding; and Aᵀy is the conjugate of Aᴴȳ.
        vector = vector + 0j if self.is_complex else vector
        return jax.lax.custom_linear_solve(
            lambda v: v,
            jnp.pad(vector, (0, max(self.shape) - len(vector))),
            lambda _, v: call("matvec", v),
            lambda _, v: call("rmatvec", v.conj()).conj(),
        )[: self.shape[0]]
