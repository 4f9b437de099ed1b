"""A penalty whose weight is sampled along with the position."""

import jax
import jax.numpy as jnp
import optax

from phmc_jax import _inputs
from phmc_jax._trees import Numeric, PyTree, dtype_of, size
from phmc_jax.penalties.base import Penalty, Terms
from phmc_jax.penalties.combined import as_penalty


class UnknownWeight(Penalty):
    """``α · penalty(x)`` for a norm or seminorm, with the prior α ~ Gamma(shape, rate).

    Given α, the prior of x has density ∝ ``α^k · exp(−α · penalty(x))``, where the rank k is the
    dimension of x less that of the penalty's null space. α is integrated out, which leaves
    ``(shape + k) · log(rate + penalty(x))``. Each draw of x then gets an exact draw of α, found
    under ``name`` in ``result.weights``. Pass ``rank`` where the penalty cannot tell it.
    """

    static = ("name",)
    takes_trees = True
    is_seminorm = has_closed_form = False

    def __init__(
        self,
        penalty: PyTree,
        *,
        shape: Numeric = 1.0,
        rate: Numeric = 1.0,
        rank: int | None = None,
        name: str = "weight",
    ) -> None:
        self.norm, self.name = as_penalty(penalty), str(name)
        self.shape = _inputs.single(_inputs.positive(shape, "shape"), "shape")
        self.rate = _inputs.single(_inputs.positive(rate, "rate"), "rate")
        self.known_rank = None if rank is None else _inputs.count(rank, "rank")
        if not self.norm.is_seminorm:
            raise ValueError(
                f"UnknownWeight needs a norm or a seminorm, which {self.norm!r} is not. Add "
                "bounds and other terms outside: UnknownWeight(TotalVariation()) + NonNegative()."
            )

    @property
    def children(self) -> tuple[Penalty, ...]:
        return (self.norm,)

    def matched(self, x: PyTree) -> Penalty:
        norm = self.norm.matched(x)
        rank = norm.rank(x) if self.known_rank is None else self.known_rank
        if rank is None or (_inputs.is_concrete(rank) and not 0 < rank <= size(x)):
            raise ValueError(
                f"UnknownWeight has no usable rank for {norm!r} (got {rank}). Pass rank=, the "
                f"dimension of the position ({size(x)}) less that of the penalty's null space."
            )
        return self.replace(norm=norm, known_rank=rank)

    def _posterior_shape(self, x: PyTree) -> jax.Array:
        return jnp.asarray(self.shape + self.known_rank, dtype_of(x))

    def _marginal(self, x: PyTree, norm: jax.Array) -> jax.Array:
        return self._posterior_shape(x) * jnp.log(self.rate + norm)

    def value(self, x: PyTree) -> jax.Array:
        return self._marginal(x, self.norm.value(x))

    def slope(self, x: PyTree, smoothing: PyTree, overshoot: bool) -> PyTree:
        # The smoothing is that of the bare norm, so kinks keep their width however α moves.
        norm = self.norm.cheap_value(x, smoothing, overshoot)
        weight = self._posterior_shape(x) / (self.rate + norm)
        return optax.tree.scale(weight, self.norm.slope(x, smoothing, overshoot))

    def values(self, x: PyTree, smoothing: PyTree, overshoot: bool) -> tuple[jax.Array, jax.Array]:
        exact, smoothed = self.norm.values(x, smoothing, overshoot)
        return self._marginal(x, exact), self._marginal(x, smoothed)

    def natural_smoothing(self, stride: PyTree) -> PyTree:
        return self.norm.natural_smoothing(stride)

    def spikes(self, x: PyTree) -> list[jax.Array]:
        return [self.norm.value(x) <= self.rate]

    def draw_weights(self, key: jax.Array, x: PyTree) -> dict[str, jax.Array]:
        gamma = jax.random.gamma(key, self._posterior_shape(x), dtype=dtype_of(x))
        return {self.name: gamma / (self.rate + self.norm.value(x))}

    def split(self) -> tuple[Penalty, Terms]:
        raise ValueError(
            "UnknownWeight is not convex, so it has no prox and no MAP from find_map. Fix the "
            "weight first, for instance at the mean of result.weights."
        )
