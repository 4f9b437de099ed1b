"""Gibbs draws of the hyperparameters, given the signal."""

import jax
import jax.numpy as jnp
import optax

from phmc_jax._noise import draw_numbers
from phmc_jax._platforms import select
from phmc_jax._trees import PyTree, dtype_of, size
from phmc_jax.hyperparameters.base import Hyperparameter, Hyperparameters
from phmc_jax.kernels.streams import substream
from phmc_jax.moves.base import Chain, Inputs, Move, Space, Step
from phmc_jax.penalties.unknown_weight import draw_weights
from phmc_jax.target import Target

# Standard deviations of the logarithm of a rescaling: for a flat likelihood, and for one that a
# few rows constrain.
_RESCALINGS = (0.7, 0.2)


def draw_hyperparameters(
    key: jax.Array, target: Target, x: PyTree, leaves: Hyperparameters
) -> tuple[PyTree, dict[str, jax.Array]]:
    """The position with these leaves drawn anew, and a draw of each unknown weight."""
    for index, each in enumerate(leaves.members):
        x = x | {each.leaf: each.draw(substream(key, 8 + index), target, x)}
    return x, draw_weights(substream(key, 3), target.penalty, x)


def _rescaled(key: jax.Array, target: Target, x: PyTree) -> PyTree:
    """Metropolis steps along the ray through x, with the unknown weights integrated out.

    Where classes can be separated the likelihood is nearly flat along that ray, and coefficients
    grow as their weight falls. No Gaussian approximation at one point shows this.
    """
    normal, thresholds = draw_numbers(key, len(_RESCALINGS), len(_RESCALINGS), dtype_of(x))

    def with_energy(x: PyTree) -> tuple:
        return x, target.smooth(x), target.penalty.value(x)

    state = with_energy(x)
    for index, sd in enumerate(_RESCALINGS):
        shift = sd * normal[index]
        proposal = with_energy(optax.tree.scale(jnp.exp(shift), state[0]))
        error = (proposal[1] - state[1]) + (proposal[2] - state[2]) - size(x) * shift
        state = select(error < thresholds[index], proposal, state)
    return state[0]


class Gibbs(Move):
    """Draws the weights that a transform holds among its coordinates, and any ``leaves``."""

    leaves: tuple[Hyperparameter, ...] = ()

    def describe(self) -> str:
        return "a Gibbs draw of " + " and ".join(
            ["the weights", *(h.description for h in self.leaves)]
        )

    def bind(self, space: Space) -> Step:
        target, transform, potential, _ = space
        rescales = target.likelihood is not None and target.likelihood.family.may_separate

        def step(chain: Chain, inputs: Inputs) -> tuple[Chain, None]:
            coordinates = chain.point.position
            x, _ = transform.forward(target, coordinates)
            x = _rescaled(substream(inputs.key, 7), target, x) if rescales else x
            x, weights = draw_hyperparameters(inputs.key, target, x, Hyperparameters(self.leaves))
            if rescales or self.leaves:
                coordinates = transform.inverse(target, x)
            coordinates = transform.with_weights(target, coordinates, weights)
            return chain._replace(point=potential.point(coordinates, chain.point)), None

        return step
