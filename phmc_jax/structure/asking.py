"""Ask a user's f for its value, its gradient and products with its Hessian, before any sampling.

One small program answers every such question, and the reasoning is done in NumPy. Inside ``jit``
the data have no values, so made-up data of the same shapes stand in for them. That serves because
the questions are about the form of f, such as whether its Hessian is diagonal. A wrong answer
costs speed, and never exactness.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import eval_context

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.compiling import Compiled
from phmc_jax._core.shards import on_host
from phmc_jax._core.trees import PyTree, flatten, shapes_of, size, unflatten
from phmc_jax.penalties.base import Zero
from phmc_jax.target import Target, is_little_work

# Nothing stands in for more traced entries than this.
LARGEST_STAND_IN = 2**24
# Up to this many entries the mass that warm-up learns serves, so no question is worth compiling.
FEWEST_ASKED = 16
# Two vectors count as equal within this share of their length, which allows for float32.
_TOLERANCE = 0.01


class Answer(NamedTuple):
    """The derivatives of f at one point, flattened. All are NaN if f has none there."""

    value: np.ndarray
    gradient: np.ndarray
    curved: np.ndarray  # the Hessian times the direction that was asked about


def _answer(target: Target, x: PyTree, direction: PyTree) -> Answer:
    gradient = target.gradient_function()(x)
    curved = target.curvature_function(x)(direction)
    return Answer(target.smooth(x), flatten(gradient), flatten(curved))  # type: ignore[arg-type]


def _stand_in(leaf: Any, generator: np.random.Generator, unit: float = 1.0) -> Any:
    """The leaf if it is known. Otherwise ones for a vector, and positive noise for a matrix.

    A one is valid as a label, a count, an index, a weight or a standard deviation.
    """
    if _inputs.is_concrete(leaf):
        return leaf
    is_matrix = sum(length > 1 for length in leaf.shape) > 1
    values = generator.uniform(0.1, 1.9, leaf.shape) if is_matrix else np.ones(leaf.shape)
    return np.asarray(unit * values, leaf.dtype)


def is_close(left: np.ndarray, right: np.ndarray) -> bool:
    """Whether two vectors are equal but for rounding, and neither zero nor NaN."""
    return bool(np.linalg.norm(left - right) < _TOLERANCE * np.linalg.norm(left))


class Oracle(NamedTuple):
    """A target's f with data that are known, and a start for it as a flat vector."""

    target: Target
    like: PyTree
    start: np.ndarray

    @classmethod
    def of(cls, target: Target, like: PyTree) -> "Oracle | None":
        """None if f may hang or raise at made-up values, or too much of its data is traced."""
        target = target.replace(penalty=Zero(), output=None)
        traced = [leaf for leaf in jax.tree.leaves(target) if not _inputs.is_concrete(leaf)]
        are_numbers = all(isinstance(leaf.dtype, np.dtype) for leaf in traced)
        if not (target.is_safe_anywhere and are_numbers and size(traced) <= LARGEST_STAND_IN):
            return None
        generator = np.random.default_rng(0)
        known = jax.tree.map(lambda leaf: _stand_in(leaf, generator), target)
        start = on_host([_stand_in(leaf, generator, 0.1) for leaf in jax.tree.leaves(like)])
        return cls(known, shapes_of(like), np.concatenate([np.ravel(leaf) for leaf in start]))

    def __call__(self, x: np.ndarray, direction: np.ndarray) -> Answer:
        program = Compiled(_answer, light=is_little_work(self.target, self.like), quick=True)
        trees = [unflatten(np.asarray(v, self.start.dtype), self.like) for v in (x, direction)]
        try:
            with eval_context(), jax.debug_nans(False):
                found = on_host(program(self.target, *trees))
        except (ValueError, TypeError, NotImplementedError):  # f has no second derivative
            found = Answer(np.array(np.nan), np.nan * x, np.nan * x)
        return Answer(*(np.asarray(each, float) for each in found))

    def noise(self, seed: int) -> np.ndarray:
        """A vector of fixed, irregular numbers between a half and one."""
        return np.random.default_rng(seed).uniform(0.5, 1, len(self.start))

    def nearby(self, seed: int) -> np.ndarray:
        """An irregular point near the start. At the start itself a dependence may vanish."""
        return self.start + 0.1 * self.noise(seed) * np.where(self.start == 0, 1, abs(self.start))

    def is_quadratic(self, entries: np.ndarray) -> bool:
        """Whether the Hessian in the entries of this mask stays the same as they move."""
        here, direction = self.nearby(0), entries * self.noise(1)
        there = here + entries * self.noise(2) * (1 + abs(here))
        return is_close(*(self(x, direction).curved[entries] for x in (here, there)))
