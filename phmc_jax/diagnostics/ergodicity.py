"""A numerical probe of the paper's tail conditions for geometric ergodicity."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import Numeric, PyTree, dtype_of, flatten, size, unflatten
from phmc_jax.penalties.smoothing import smoothed
from phmc_jax.target import Target, prepare

_STATEMENTS = {
    "a": "‖∇f‖ grows without bound",
    "b": "‖∇f‖ / ‖x‖ stays bounded",
    "c": "∇f points outward",
    "d": "‖∇g^λ‖ / ‖∇f‖ ends below one",
}
# A quantity counts as growing if, between the last two radii, it rises at least as fast as this
# power of the radius.
_GROWTH = 0.05


@dataclasses.dataclass(frozen=True, repr=False)
class ErgodicityReport:
    """For each condition "a" to "d": whether it held, and its worst value at each radius.

    Example:
        >>> probe_ergodicity(key, target, jnp.zeros(3)).holds
        {'a': True, 'b': True, 'c': True, 'd': True}
    """

    holds: dict[str, bool]
    worst: dict[str, np.ndarray]
    radii: np.ndarray

    @property
    def covered(self) -> bool:
        """Whether all four held on every ray."""
        return all(self.holds.values())

    def __repr__(self) -> str:
        lines = [
            f"({name}) {statement}: {'holds' if self.holds[name] else 'FAILS'} "
            f"(worst {self.worst[name][-1]:.3g} at radius {self.radii[-1]:.3g})"
            for name, statement in _STATEMENTS.items()
        ]
        return "\n".join([*lines, "This is evidence from a few rays, and no proof."])


@Compiled
def _along_rays(
    target: Target, like: PyTree, points: jax.Array, smoothing: Numeric
) -> tuple[jax.Array, ...]:
    """The quantities of conditions (a) to (d), at points with axes (radius, ray, entry)."""

    def measure(point: jax.Array) -> tuple[jax.Array, ...]:
        x = unflatten(point, like)
        gradient = flatten(target.gradient_function()(x))
        slope = flatten(smoothed(target.penalty, smoothing).gradient(x))
        length = jnp.linalg.norm(gradient)
        radius = jnp.linalg.norm(point)
        cosine = jnp.sum(gradient / length * point / radius)
        return length, length / radius, cosine, jnp.linalg.norm(slope) / length

    return jax.lax.map(jax.vmap(measure), points)


@lenient
def probe_ergodicity(
    key: jax.Array,
    target: Target,
    position: PyTree,
    *,
    smoothing: Numeric = 1.0,
    radii: Numeric | None = None,
    num_rays: int = 16,
) -> ErgodicityReport:
    """Try conditions (a) to (d) along random rays from the origin.

    Random rays miss special directions, such as the null space of a blur. A target that fails is
    still sampled exactly: only the guarantee of a geometric rate is lost.

    Args:
        key: Draws the directions of the rays.
        target: What is to be sampled.
        position: Gives the shapes, and the unit of the default radii.
        smoothing: The λ of the penalty's Moreau envelope g^λ.
        radii: The distances to try; by default seven decades.
        num_rays: How many directions to try. Each is followed both ways.

    Returns:
        An `ErgodicityReport`.

    Example:
        >>> probe_ergodicity(key, target, jnp.zeros(3)).covered
        True
    """
    target, like = prepare(target, position)
    if radii is None:
        radii = max(float(jnp.linalg.norm(flatten(like))), 1.0) * np.logspace(1, 7, 7)
    radii = np.unique(np.asarray(_inputs.positive(radii, "radii")))
    if len(radii) < 2:
        raise ValueError("radii needs two different values or more, to show a trend.")
    shape = (_inputs.count(num_rays, "num_rays"), size(like))
    rays = jax.random.normal(_inputs.as_key(key), shape, dtype_of(like))
    rays /= jnp.linalg.norm(rays, axis=1, keepdims=True)
    points = radii.astype(rays.dtype)[:, None, None] * jnp.concatenate([rays, -rays])
    measured = _along_rays(target, like, points, _inputs.positive(smoothing, "smoothing"))
    length, relative, cosine, dominance = (np.asarray(values, float) for values in measured)

    @np.errstate(invalid="ignore", divide="ignore")
    def growth(values: np.ndarray) -> np.ndarray:
        """The power of the radius that the values follow at the end of each ray."""
        return np.log(values[-1] / values[-2]) / np.log(radii[-1] / radii[-2])

    holds = {
        "a": (growth(length) > _GROWTH) | np.isposinf(length[-1]),
        "b": (growth(relative) < _GROWTH) | (relative[-1] == 0),
        "c": (cosine[-1] > 0) & (growth(cosine) > -_GROWTH),
        "d": dominance[-1] < 1,
    }
    worst = (length.min(1), relative.max(1), cosine.min(1), dominance.max(1))
    return ErgodicityReport(
        {name: bool(held.all()) for name, held in holds.items()},
        dict(zip(holds, worst, strict=True)),
        radii,
    )
