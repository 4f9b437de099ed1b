"""Gibbs draws of the hyperparameters, given the signal."""

import jax

from phmc_jax._core.trees import PyTree, named_leaves
from phmc_jax.mcmc.move import Chain, Inputs, Move, Space, Step
from phmc_jax.mcmc.streams import substream
from phmc_jax.penalties.unknown_weight import draw_weights
from phmc_jax.strategies.whitening.jumps import jumped
from phmc_jax.strategies.whitening.rescaling import rescaled, rescaled_about_level
from phmc_jax.strategies.whitening.separation import TemperedWhitening
from phmc_jax.strategies.whitening.transform import Whitening
from phmc_jax.structure.hyperparameters.base import Hyperparameter, Hyperparameters
from phmc_jax.target import Target


def draw_hyperparameters(
    key: jax.Array, target: Target, x: PyTree, leaves: Hyperparameters
) -> tuple[PyTree, dict[str, jax.Array]]:
    """The position with these leaves drawn anew, and a draw of each unknown weight."""
    for index, each in enumerate(leaves.members):
        x = x | {each.leaf: each.draw(substream(key, 8 + index), target, x)}
    return x, draw_weights(substream(key, 3), target.penalty, x)


class Gibbs(Move):
    """Draws the weights that a transform holds among its coordinates, and any ``leaves``.

    It first tries a jump to another mode of the weights.
    """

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
            if isinstance(transform, Whitening) and transform.hyperparameters.num_weights:
                coordinates = jumped(substream(inputs.key, 5), potential, transform, chain.point)
            x, _ = transform.forward(target, coordinates)
            x = rescaled(substream(inputs.key, 7), target, x) if rescales else x
            # This costs a few leapfrog steps, which only a wide classifier's trajectories dwarf.
            if isinstance(transform, TemperedWhitening) and "intercept" in named_leaves(x):
                x = rescaled_about_level(substream(inputs.key, 6), target, x)
            x, weights = draw_hyperparameters(inputs.key, target, x, Hyperparameters(self.leaves))
            if rescales or self.leaves:
                coordinates = transform.inverse(target, x)
            coordinates = transform.with_weights(target, coordinates, weights)
            return chain._replace(point=potential.point(coordinates, chain.point)), None

        return step
