"""Read the starts of the chains, as users give them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.platforms import map_chains
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import PyTree, chain_count, dtype_of, pick
from phmc_jax.diagnostics.checks import superchain_count
from phmc_jax.mcmc.transform import Transform
from phmc_jax.structure.faults import explain_bad_start
from phmc_jax.target import Target, prepare


class Starts(NamedTuple):
    """A prepared target, every chain's start, and the first chain's."""

    target: Target
    positions: PyTree
    first: PyTree


def unpacked(target: Any, one: PyTree, each: PyTree) -> tuple[Target, PyTree]:
    """The target and the common start. A model brings its own, unless the call gives a start."""
    if not hasattr(target, "initial_position"):
        return target, one
    return target.target, target.initial_position if one is None and each is None else one


def starting_points(
    target: Target,
    one: PyTree,
    each: PyTree,
    num_chains: int | None,
    name: str = "initial_positions",
    *,
    num_superchains: int | None = None,
) -> Starts:
    """Read ``one`` start for all chains, or ``each`` chain's, which errors call ``name``."""
    target, one = unpacked(target, one, each)
    if (one is None) == (each is None):
        raise ValueError(
            "Pass either initial_position, one start for all chains, or initial_positions, "
            "with a leading chain axis."
        )
    if each is None:
        target, first = prepare(target, one, "initial_position")
        count = _inputs.count(4 if num_chains is None else num_chains, "num_chains")
        superchain_count(num_superchains, count)
        library = _inputs.library(first)
        tiled = jax.tree.map(lambda x: library.broadcast_to(x, (count, *x.shape)), first)
        return Starts(target, tiled, first)
    each = _inputs.map_arrays(_inputs.as_array, each, name)
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(each)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            f"Every leaf of {name} needs a leading axis with one entry for each chain, but the "
            f"shapes are {jax.tree.map(np.shape, each)}."
        )
    if num_chains is not None and num_superchains == chain_count(each):
        superchain_count(num_superchains, num_chains := _inputs.count(num_chains, "num_chains"))
        each = pick(each, np.arange(num_chains) * chain_count(each) // num_chains)
    superchain_count(num_superchains, chain_count(each))
    if num_chains not in (None, count := chain_count(each)):
        raise ValueError(f"num_chains is {num_chains}, but {name} has {count}. Leave it out.")
    target, first = prepare(target, pick(each, 0), name)
    return Starts(target, jax.tree.map(lambda leaf: leaf.astype(dtype_of(first)), each), first)


def warn_of_unshared_starts(positions: PyTree, num_superchains: int | None) -> None:
    """Nested R-hat sees a memory of the starts only if the chains of a superchain share one."""
    if num_superchains is None or not _inputs.is_concrete(positions):
        return
    groups = [
        np.reshape(x, (int(num_superchains), -1, *x.shape[1:])) for x in jax.tree.leaves(positions)
    ]
    if any((group != group[:, :1]).any() for group in groups):
        _inputs.warn(
            "The chains of a superchain do not share a start, so nested R-hat cannot tell whether "
            "they remember it. Pass one start for each superchain, with num_chains."
        )


def first_not_finite(tree: PyTree) -> int | None:
    """The first chain that has NaN or inf in any leaf."""
    rows = [np.isfinite(leaf).reshape(len(leaf), -1).all(1) for leaf in jax.tree.leaves(tree)]
    return next(iter(np.flatnonzero(~np.all(rows, 0)).tolist()), None)


def _moved(target: Target, transform: Transform, positions: PyTree) -> tuple[PyTree, jax.Array]:
    """Each start, moved onto the set that the transform keeps to, and U there."""

    def one(x: PyTree) -> tuple[PyTree, jax.Array]:
        x = transform.feasible(target, x)
        return x, transform.within(target)(x)

    return map_chains(one, positions)


def refuse_bad_starts(target: Target, transform: Transform, positions: PyTree) -> None:
    """Explain the first start where U is not finite. A transform could otherwise hide it."""
    moved, values = on_host(Compiled(_moved, light=True)(target, transform, positions))
    if (chain := first_not_finite((moved, values))) is None:
        return
    x = pick(moved, chain)
    if first_not_finite(pick(moved, [chain])) is not None:  # then the transform has failed
        x = pick(positions, chain)
        if np.isfinite(target(x)):
            raise ValueError("The plan does not suit this target. Leave it out, to plan anew.")
    raise ValueError(explain_bad_start(target, x, x))
