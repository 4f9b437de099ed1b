"""A linear map from outside JAX, such as SciPy's ``LinearOperator``, which the host applies."""

import functools
import math
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Chains run in threads, and a user's operator may keep buffers of its own.
_ONE_AT_A_TIME = threading.RLock()
# This is loose enough for an operator that computes in float32.
_ADJOINT_TOLERANCE = 1e-3


def is_host_operator(operator: Any) -> bool:
    """Whether it has the methods of a ``LinearOperator``."""
    return hasattr(operator, "matvec")


class HostMap:
    """Holds the user's object. Two are equal if it is the same, so that programs are reused."""

    def __init__(self, operator: Any) -> None:
        if not hasattr(operator, "rmatvec") or len(getattr(operator, "shape", ())) != 2:
            raise TypeError(
                "An operator with matvec needs rmatvec too, for its adjoint, and shape = (outputs, "
                "inputs). Build it with scipy.sparse.linalg.LinearOperator(shape, matvec, rmatvec)."
            )
        self.operator = operator
        self.shape = tuple(map(int, operator.shape))
        self.is_complex = self._check()

    def __hash__(self) -> int:
        return id(self.operator)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HostMap) and other.operator is self.operator

    def _product(self, name: str, vector: np.ndarray) -> np.ndarray:
        length = self.shape[name == "rmatvec"]
        try:
            with _ONE_AT_A_TIME:
                found = np.array(getattr(self.operator, name)(vector.copy())).ravel()
        except Exception as error:
            raise ValueError(f"The operator's {name} raised {error!r}.") from error
        if found.size != length:
            raise ValueError(
                f"The operator's {name} returned {found.size} numbers, but its shape, "
                f"{self.shape}, promises {length}."
            )
        return found

    def _check(self) -> bool:
        """Refuse an rmatvec that is not the adjoint. Returns whether the operator is complex."""
        generator = np.random.default_rng(0)
        for _ in range(2):
            x = generator.normal(size=self.shape[1])
            image = self._product("matvec", x)
            # A part along the image shows a wrong scale, which a random vector alone would hide.
            noise = generator.normal(size=(2, len(image)))
            noise = noise[0] + 1j * noise[1] if np.iscomplexobj(image) else noise[0]
            y = image + noise * np.sqrt(np.mean(np.abs(image) ** 2))
            forward = np.vdot(y, image)
            backward = np.vdot(self._product("rmatvec", y), x)
            if not np.isfinite([forward, backward]).all():
                raise ValueError("The operator gives NaN or inf for a finite vector.")
            if abs(forward - backward) > _ADJOINT_TOLERANCE * np.linalg.norm(image) ** 2:
                raise ValueError(
                    f"The operator's rmatvec is not the adjoint of its matvec: ⟨y, Ax⟩ is "
                    f"{forward:.6g}, but ⟨Aᴴy, x⟩ is {backward:.6g}. Check its scale and edges, "
                    "that a kernel is flipped, and that complex factors are conjugated."
                )
        return bool(np.iscomplexobj(image))

    def _on_parts(self, name: str, count: int, parts: Any) -> np.ndarray:
        """Each row is a real or an imaginary part, padded with zeros. ``count`` rows come in."""
        parts = np.asarray(parts)
        if not np.isfinite(parts).all():  # as in a trajectory that has diverged
            return np.full_like(parts, np.nan)
        rows = parts[:count, : self.shape[name == "matvec"]].astype(float)
        if self.is_complex:
            image = self._product(name, rows[0] + 1j * rows[1] if count == 2 else rows[0])
            found = np.stack([image.real, image.imag])
        else:
            found = np.stack([self._product(name, row).real for row in rows])
        answer = np.zeros_like(parts)
        with np.errstate(over="ignore"):
            answer[: len(found), : found.shape[1]] = found
        return answer

    def __call__(self, signal: jax.Array) -> jax.Array:
        """The product with the flattened signal, in a form that JAX can transpose."""
        vector = signal.ravel()
        has_parts = jnp.iscomplexobj(vector)
        rows = jnp.stack([vector.real, vector.imag]) if has_parts else vector[None]
        count = 2 if has_parts or self.is_complex else 1
        parts = jnp.pad(
            rows, [(0, count - len(rows)), (0, max(self.shape) - math.prod(signal.shape))]
        )

        def call(name: str, count: int, _: Any, parts: jax.Array) -> jax.Array:
            on_host = functools.partial(self._on_parts, name, count)
            like = jax.ShapeDtypeStruct(parts.shape, parts.dtype)
            return jax.pure_callback(on_host, like, parts, vmap_method="sequential")

        # A linear solve is JAX's one public operation that takes any map with its transpose.
        found = jax.lax.custom_linear_solve(
            lambda v: v,
            parts,
            functools.partial(call, "matvec", len(rows)),
            functools.partial(call, "rmatvec", count),
        )[:, : self.shape[0]]
        return jax.lax.complex(*found) if count == 2 else found[0]
