"""A whole strategy in one file, which tests/test_extending.py adds to the plan."""

import jax
import jax.numpy as jnp

from phmc_jax.mcmc.transform import Transform
from phmc_jax.strategies.offer import Offer


class Sinh(Transform):
    """x = sinh(z), under which a tail that falls as a power of x falls exponentially in z."""

    def forward(self, target, coordinates):
        return jnp.sinh(coordinates), jnp.sum(jnp.log(jnp.cosh(coordinates)))

    def inverse(self, target, position):
        return jnp.arcsinh(position)


def offer(survey):
    """For one array whose energy grows more slowly than its distance from the origin."""
    target, like, _ = survey.problem
    if survey.is_traced or not jax.tree_util.all_leaves([like]):
        return None
    near, far = (target(jnp.full_like(like, distance)) for distance in (1e2, 1e4))
    if far > 10 * near:
        return None
    return Offer("The tails are heavy.", Sinh(), obstacle=survey.obstacle_to_transform)
