"""Check a target at its start, and explain what is wrong with either."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.tracing import equations
from phmc_jax._core.trees import (
    PyTree,
    named_leaves,
)
from phmc_jax.penalties.bounds import bounds_of
from phmc_jax.penalties.normalisation import check_normalisation
from phmc_jax.penalties.polytope import has_linear_constraints, slack_of
from phmc_jax.target import Target


def check_setup(target: Target, position: PyTree) -> None:
    """Make the checks of a prepared target that need concrete numbers."""
    target.penalty.check_values(position)
    for bounds in bounds_of(target.penalty, position):
        bounds.check()
    check_normalisation(target.penalty, position)
    if (likelihood := target.likelihood) is not None:
        likelihood.operator.check(likelihood.observed)
    columns = {
        leaf.shape[0]
        for leaf in jax.tree.leaves(target.args)
        if np.ndim(leaf) == 2 and leaf.shape[0] > leaf.shape[1] == 1
    }
    if columns:
        _warn_of_broadcast(jax.make_jaxpr(target.smooth)(position).jaxpr, columns)


def _warn_of_broadcast(jaxpr: Any, lengths: set[int]) -> None:
    for equation in equations(jaxpr):
        shapes = {getattr(variable.aval, "shape", None) for variable in equation.invars}
        for n in lengths:
            if shapes == {(n, 1), (1, n)} and equation.primitive.name != "dot_general":
                _inputs.warn(
                    f"f combines shapes ({n}, 1) and ({n},) into a {n}×{n} array. If the column "
                    "in args is meant as a vector, flatten it with .ravel()."
                )
                return


def explain_bad_start(target: Target, x: PyTree, force: PyTree) -> str:
    """Which leaf and which term make the potential, or ``force``, not finite at x."""

    def broken(tree: PyTree) -> str:
        leaves = named_leaves(tree).items()
        return ", ".join(repr(name) for name, leaf in leaves if not np.isfinite(leaf).all())

    x = jax.tree.map(jnp.asarray, x)
    every = ", ".join(map(repr, named_leaves(x)))
    if broken(x):
        return f"The start holds NaN or inf in leaf {broken(x)}. Start from finite values."
    value = target.smooth(x)
    gradient = target.gradient_function()(x)
    if not np.isfinite(value) or broken(gradient):
        data = [
            "args" + jax.tree_util.keystr(path)
            for path, leaf in jax.tree.leaves_with_path(target.args)
            if _inputs.is_floating(leaf) and not np.isfinite(leaf).all()
        ]
        what = "The gradient of f is not finite" if np.isfinite(value) else f"f is {value}"
        mend = (
            f"{', '.join(data)} holds NaN or inf: clean the data."
            if data
            else "Start where f is finite and smooth, and move any kink into the penalty."
        )
        return f"{what} at the start, in leaf {broken(gradient) or every}. {mend}"
    if not np.isfinite(value := target.penalty.value(x)):
        bounded = zip(named_leaves(x).items(), bounds_of(target.penalty, x), strict=True)
        outside = [repr(name) for (name, v), ends in bounded if (jnp.clip(v, *ends) != v).any()]
        rows = ""
        if has_linear_constraints(target.penalty) and not outside:
            broken_rows = np.flatnonzero(slack_of(target.penalty, x) < 0)[:8].tolist()
            rows = f"It breaks the inequalities {broken_rows}. " if broken_rows else ""
        return (
            f"The penalty g is {value} at the start, in leaf {', '.join(outside) or every}. {rows}"
            "Start inside the constraint, for instance at target.penalty.prox(start, 1.0)."
        )
    return (
        f"The force of the penalty g is not finite at the start, in leaf {broken(force) or every}. "
        "Check its prox. With ns_hmc or p_mala, FISTA diverged: lower the smoothing or use p_hmc."
    )
