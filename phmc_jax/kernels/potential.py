"""What sets the five samplers apart: the force. The energy is the exact U for all of them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from phmc_jax._trees import Numeric, PyTree, dtype_of, inner, probe
from phmc_jax.prox.accelerated import iterate_fista
from phmc_jax.target import Target


class Method(NamedTuple):
    """A sampler's kind of force, and whether it takes a single step."""

    smooths: str  # "penalty", "potential" or, for no force at all, "nothing"
    single_step: bool


METHODS = {
    "p_hmc": Method("penalty", False),
    "ns_hmc": Method("potential", False),
    "my_mala": Method("penalty", True),
    "p_mala": Method("potential", True),
    "rwm": Method("nothing", True),
}


def check_method(method: str, target: Target) -> None:
    """Refuse an unknown method, or one that cannot work on this penalty."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, but got {method!r}.")
    if METHODS[method].smooths == "potential" and not target.penalty.has_closed_form:
        raise ValueError(
            f"{method} needs a prox in closed form, which {target.penalty!r} does not have. "
            "Use p_hmc or my_mala, which need only its force."
        )


class Energy(NamedTuple):
    """The two terms of U, kept apart so that a large one does not round off the other."""

    f: Numeric
    g: Numeric
    smoothed: Numeric  # f + smoothed is the potential that the force belongs to; None if unused


class Potential:
    """The force and the energy of a target, at one smoothing."""

    def __init__(
        self,
        target: Target,
        method: str,
        smoothing: PyTree,
        like: PyTree,
        *,
        overshoot: bool = False,
        with_smoothed: bool = False,
        num_iterations: int = 10,
        lipschitz: Numeric | None = None,
    ) -> None:
        self.target, self.smoothing, self.overshoot = target, smoothing, overshoot
        self.smooths, self.with_smoothed = METHODS[method].smooths, with_smoothed
        self.num_iterations, self.lipschitz = num_iterations, lipschitz
        self.gradient = jax.grad(target.smooth)
        self.walls = target.penalty.walls(like)
        if self.smooths == "potential":
            self.isotropic, self.curvature = _isotropy(self.gradient, like)

    def force(self, x: PyTree) -> PyTree:
        """The gradient of the smoothed potential: a fixed function of x, and of nothing else."""
        if self.smooths == "nothing":
            return optax.tree.zeros_like(x)
        if self.smooths == "potential":
            return optax.tree.cast_like(self._envelope(x)[0], x)
        slope = self.target.penalty.slope(x, self.smoothing, self.overshoot)
        return optax.tree.cast_like(optax.tree.add(self.gradient(x), slope), x)

    def energy(self, x: PyTree) -> Energy:
        """The exact U."""
        penalty = self.target.penalty
        with jax.default_matmul_precision("highest"):
            f = self.target.smooth(x)
            if not self.with_smoothed:
                energy = Energy(f, penalty.value(x), None)
            elif self.smooths == "penalty":
                energy = Energy(f, *penalty.values(x, self.smoothing, self.overshoot))
            elif self.smooths == "potential":
                energy = Energy(f, penalty.value(x), self._envelope(x)[1] - f)
            else:
                energy = Energy(f, g := penalty.value(x), g)
        return optax.tree.cast(energy, dtype_of(x))

    def _envelope(self, x: PyTree) -> tuple[PyTree, jax.Array]:
        """The gradient and the value of the Moreau envelope of all of U.

        One proximal gradient step from x is the exact prox when f is an isotropic quadratic.
        Any other f gets FISTA first. The last step is written so that nothing cancels.
        """
        penalty, smoothing = self.target.penalty, self.smoothing

        def solve() -> tuple[PyTree, PyTree, jax.Array]:
            last, _ = iterate_fista(
                self.gradient, penalty.exact_prox, x, smoothing, self.num_iterations, self.lipschitz
            )
            return last.lookahead, last.gradient, last.lipschitz

        point, gradient, curvature = jax.lax.cond(
            self.isotropic, lambda: (x, self.gradient(x), self.curvature), solve
        )
        share = 1 / (1 + smoothing * curvature)
        step = smoothing * share
        pull = optax.tree.scale(1 / smoothing, optax.tree.sub(x, point))
        pulled = optax.tree.add_scale(point, step, optax.tree.sub(pull, gradient))
        slope = penalty.slope(pulled, step, False)
        force = jax.tree.map(
            lambda p, a, b: (1 - share) * p + share * (a + b), pull, gradient, slope
        )
        rest = penalty.values(pulled, step, False)[1] - step * inner(slope, slope) / 2
        # Walls reflect, so they have no part in the smoothed potential.
        rest = jnp.where(jnp.isinf(rest), penalty.value(x), rest)
        at_prox = self.target.smooth(optax.tree.add_scale(pulled, -step, slope))
        return force, at_prox + rest + smoothing * inner(force, force) / 2


def _isotropy(gradient: Callable[[PyTree], PyTree], like: PyTree) -> tuple[jax.Array, jax.Array]:
    """Whether the Hessian of f is one multiple of the identity at scattered points, and which."""
    direction = probe(like)
    tolerance = 100 * jnp.finfo(dtype_of(like)).eps

    def hessian_product(radius: jax.Array) -> PyTree:
        return jax.jvp(gradient, (optax.tree.scale(radius, probe(like, 1)),), (direction,))[1]

    products = jax.lax.map(hessian_product, jnp.array([1e-3, -1.0, 1e3], dtype_of(like)))
    curvature = inner(products, direction) / (3 * inner(direction, direction))
    misfit = optax.tree.norm(optax.tree.add_scale(products, -curvature, direction))
    return (curvature > 0) & (misfit <= tolerance * optax.tree.norm(products)), curvature
