"""Make a tuning from an earlier run serve a target exactly, or refuse it."""

from typing import Any

import jax
import numpy as np

from phmc_jax._core.compiling import Compiled
from phmc_jax._core.trees import PyTree, dtype_of, have_same_structure
from phmc_jax.mcmc.adaptation.following import followed
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.tuning import Sampler, Tuning
from phmc_jax.run.storage.cache import restored_sampler
from phmc_jax.target import Target, cast_floats

OUTDATED = (
    "The tuning was stored by another release of phmc_jax or of JAX, so the chains warm up again "
    "from where they stand. All draws remain valid."
)
_TUNE_ANEW = "Tune on this target, with warm_up or sample."


def _shapes(tree: PyTree) -> list[tuple[int, ...]]:
    return sorted(np.shape(leaf) for leaf in jax.tree.leaves(tree))


def _try_out(sampler: Sampler, target: Target, x: PyTree, settings: Settings) -> PyTree:
    """What a sampler computes from a target. Tracing it fails unless their structures match."""
    sampler = sampler.replace(transform=sampler.transform.fit(target, x))
    return sampler.point(target, x), followed(sampler, target, settings)


def check_is_tuning(tuning: Tuning) -> None:
    """Refuse anything else."""
    if not isinstance(tuning, Tuning):
        raise TypeError(
            f"tuning must be result.tuning, or come from warm_up, but got {type(tuning).__name__}."
        )


def _checked_sampler(tuning: Tuning, target: Target, like: PyTree, name: str) -> Sampler:
    """The tuning's sampler, in the classes and the type of a position that errors call ``name``."""
    check_is_tuning(tuning)
    sampler = tuning._sampler
    if _shapes(like) != _shapes(sampler.spread):
        raise ValueError(
            f"{name} does not match the tuning. Pass result.positions, or what warm_up returned: "
            "the position's pytree with a leading chain axis."
        )
    sampler.transform.check(target, like)
    for move in sampler.moves:
        move.check(target, like)
    try:
        if not have_same_structure(like, sampler.spread):
            sampler = restored_sampler(sampler, target, like)
        if jax.tree.map(np.shape, like) != jax.tree.map(np.shape, sampler.spread):
            raise ValueError("Its leaves have other names.")
        sampler = cast_floats(sampler, dtype_of(like))
        jax.eval_shape(_try_out, sampler, target, like, tuning._settings)
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(f"The tuning is for another penalty or position. {_TUNE_ANEW}") from error
    return sampler


def sampler_of(tuning: Tuning, target: Target, like: PyTree, name: str) -> Sampler:
    """The tuning's sampler, with the constraints and the weights of this target."""
    sampler = _checked_sampler(tuning, target, like, name)
    sampler = sampler.replace(transform=sampler.transform.renewed(target, like))
    settings = cast_floats(tuning._settings.replace(mass=None), dtype_of(like))
    return sampler.with_trajectory(**Compiled(followed, light=True)(sampler, target, settings))


def refuse_beside_tuning(tuning: Tuning, method: str, **options: Any) -> None:
    """A tuning brings its own method and settings."""
    check_is_tuning(tuning)
    options["method"] = None if method in ("p_hmc", tuning.method) else method
    if given := [name for name, value in options.items() if value is not None]:
        raise ValueError(f"tuning= brings its own settings, so leave out {' and '.join(given)}.")
