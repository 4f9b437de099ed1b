"""Let a tuned sampler follow a target whose penalty has other weights than it was tuned for.

Each smoothing is a tuned multiple of its natural value, which goes as one over the term's weight.
So it is computed anew for the target at hand. A heavier penalty also raises the energy error of
each step across a kink in proportion, so the step then shrinks by as much. The trajectory keeps its
length, and with it its mixing, at the price of more steps.

All this depends on the target alone and not on the chain's state, so the draws stay exact.
"""

import jax
import jax.numpy as jnp
import optax

from phmc_jax._core.trees import PyTree, largest, size
from phmc_jax.mcmc.adaptation.controls import Controls
from phmc_jax.mcmc.adaptation.schedule import MAX_STEPS
from phmc_jax.mcmc.adaptation.trajectory import at_controls
from phmc_jax.mcmc.move import Context
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.tuning import Sampler
from phmc_jax.target import Target

# A smaller change of any log smoothing is put down to rounding, and leaves the sampler as it is.
_UNCHANGED = 0.01
# A weight may have been zero, which says nothing of the step that its kink will need.
_MOST_SHRINKAGE = 32.0


def followed(sampler: Sampler, target: Target, settings: Settings) -> PyTree:
    """The fields of the trajectory for this target. Whatever the user has fixed stays fixed."""
    old = sampler.trajectory
    if old.width is None or not size(old.smoothing_profile):
        return {}
    context = Context(target, sampler.transform, settings, num_chains=1)
    step = jnp.log(old.step_size)
    controls = Controls(step, jnp.asarray(old.width), jnp.log(old.trajectory_length))
    new = at_controls(context, old, controls)
    growth = jax.tree.map(lambda a, b: jnp.log(a) - jnp.log(b), old.smoothings, new.smoothings)
    if settings.step_size is None:
        of_terms = jnp.array([jnp.mean(each) for each in jax.tree.leaves(growth) if each.size])
        step -= jnp.clip(jnp.max(of_terms), 0, jnp.log(_MOST_SHRINKAGE))
        length = jnp.minimum(controls.length, step + jnp.log(MAX_STEPS))
        new = at_controls(context, old, controls._replace(step=step, length=length))
    names = ("step_size", "trajectory_length", "smoothing", "smoothing_profile")
    before, after = ({name: getattr(move, name) for name in names} for move in (old, new))
    return optax.tree.where(largest(growth) > _UNCHANGED, after, before)
