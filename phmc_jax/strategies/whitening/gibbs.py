"""The move that updates the unknown weights between two trajectories."""

from phmc_jax.mcmc.move import Chain, Inputs, Move, Space, Step
from phmc_jax.mcmc.potential import Point
from phmc_jax.mcmc.streams import substream
from phmc_jax.mcmc.transform import Transform
from phmc_jax.penalties.unknown_weight import draw_weights
from phmc_jax.strategies.whitening.jumps import jumped
from phmc_jax.strategies.whitening.rescaling import rescaled, rescaled_about_level
from phmc_jax.strategies.whitening.separation import TemperedWhitening
from phmc_jax.strategies.whitening.transform import Whitening


class Gibbs(Move):
    """Draws the weights that a `Whitening` holds among its coordinates, given the position.

    Before that a classifier tries to rescale its coefficients with the weights integrated out,
    which is valid because the weights are drawn afresh right after. Last comes a jump to another
    mode of the weights. It must follow the draw: a chain starts with each weight at its conditional
    mean, and a jump from there would not leave the posterior invariant.
    """

    def describe(self) -> str:
        return "a Gibbs draw of the weights"

    def renews_force(self, transform: Transform) -> bool:
        return isinstance(transform, Whitening)

    def bind(self, space: Space) -> Step:
        target, transform, potential, _ = space
        if not isinstance(transform, Whitening):
            # A fit that was not finite has been dropped, so the weights are integrated out.
            return lambda chain, inputs: (chain, None)
        rescales = target.likelihood is not None and target.likelihood.family.may_separate
        rescales |= isinstance(transform, TemperedWhitening)

        def step(chain: Chain, inputs: Inputs) -> tuple[Chain, None]:
            coordinates, _, energy = chain.point
            x, _ = transform.forward(target, coordinates)
            if rescales:
                x, energy = rescaled(substream(inputs.key, 7), target, x, energy.f)
            # This costs a few leapfrog steps, which only a wide classifier's trajectories dwarf.
            if isinstance(transform, TemperedWhitening) and transform.free:
                x, _ = rescaled_about_level(
                    substream(inputs.key, 6), target, transform, (x, energy)
                )
            weights = draw_weights(substream(inputs.key, 3), target.penalty, x)
            if rescales:
                coordinates = transform.inverse(target, x, weights)
            else:
                coordinates = transform.with_weights(target, coordinates, weights)
            coordinates, new = jumped(substream(inputs.key, 5), potential, transform, coordinates)
            if chain.point.energy.smoothed is not None:
                new = new._replace(smoothed=potential.energy(coordinates).smoothed)
            return chain._replace(point=Point(coordinates, potential.force(coordinates), new)), None

        return step
