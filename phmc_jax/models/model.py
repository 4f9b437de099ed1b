"""`Model`, which every ready model returns. Its methods hand their work to a `readers.Reader`."""

from typing import Any, NamedTuple

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.flags import lenient
from phmc_jax._core.trees import PyTree, named_leaves
from phmc_jax.models.predictions import Regression
from phmc_jax.models.readers import Reader, generator_of
from phmc_jax.models.selection import Selection, select
from phmc_jax.run.results.labels import labels_of
from phmc_jax.run.results.result import Result
from phmc_jax.target import Target


class Model(NamedTuple):
    """A target and a start, which ``sample(key, model)`` takes together.

    Example:
        >>> target, start = phmc.models.lasso(np.eye(2), [1.0, 2.0], weight=1.0, noise=0.5)
        >>> start["beta"].shape
        (2,)
    """

    target: Target
    initial_position: PyTree

    @lenient
    def predict(
        self,
        result: Result,
        X_new: Any = None,
        *,
        offset: Any = None,
        times: Any = None,
        groups: bool = True,
        key: jax.Array | None = None,
    ) -> np.ndarray:
        """Draws of the mean response, with axes (chain, draw, row).

        Args:
            result: From `sample` on this model, with its draws.
            X_new: A regression's new rows, or a trend's new positions. By default the model's
                own, with any holes filled; an image keeps the shape of its data.
            offset: The offset of the new rows, if the model has one.
            times: The times at which a Cox model predicts. By default, each different time of an
                event, in order.
            groups: False leaves out all random effects, which predicts for the population. The
                new rows then need no column of groups.
            key: Seeds what is random: a forecast, a new group's effects, a baseline hazard.

        Returns:
            An array. Labels have the chance of each class, along a last axis if there are several.
            A Cox model gives the chance to survive beyond each time, along a last axis.
        """
        reader = self._reader_of(result)
        return reader.predict(self.target, result, X_new, offset, times, groups, generator_of(key))

    @lenient
    def select(self, result: Result, *, max_size: int = 20) -> Selection:
        """The smallest set of a regression's columns that predicts about as well as all of them.

        Args:
            result: From `sample` on this model, with its draws.
            max_size: The most columns to try. A factor or a formula's term counts as one.

        Returns:
            A `Selection`, with the ``columns``, a ``table`` of what each adds, and a ``plot()``;
            and with the ``coefficients`` and the ``predict`` of the model on those columns.

        Example:
            >>> model = phmc.models.glm(*phmc.models.datasets.pima(), family="bernoulli")
            >>> model.select(phmc.sample(key, model)).columns[0]
            'glu'
        """
        reader = self._reader_of(result)
        if not isinstance(reader, Regression):
            raise TypeError("select chooses among the columns of a regression, and this is none.")
        return select(reader, self.target, result, _inputs.count(max_size, "max_size"))

    @lenient
    def to_arviz(self, result: Result, *, key: jax.Array | None = None) -> Any:
        """``result.to_arviz()``, with the groups that comparisons and predictive checks need.

        Args:
            result: From `sample` on this model, with its draws.
            key: Seeds the simulated data.

        Returns:
            ArviZ's data, which also hold the groups ``log_likelihood``, ``log_prior``,
            ``posterior_predictive`` and ``observed_data``.
        """
        return self._reader_of(result).to_arviz(self.target, result, generator_of(key))

    def _reader_of(self, result: Result) -> Reader:
        """The model's reader, once it is clear that the result is from this model.

        The result must have the same leaves, the same labels along each axis, and the same
        caption, which tells for instance which label of y counts as 1.
        """
        if not isinstance(result, Result):
            raise TypeError(
                f"result must come from sample or load, but got {type(result).__name__}."
            )
        own = labels_of(self.target, result._layout, True)
        theirs = result._labels
        pairs: list[tuple] = [
            *(
                (own.coords[axis], theirs.coords[axis])
                for axis in own.coords.keys() & theirs.coords
            ),
            (list(named_leaves(self.initial_position)), list(named_leaves(result.positions))),
            (own.caption, theirs.caption),
        ]
        for mine, other in pairs:
            if other not in (mine, ""):  # the caption is empty if a stored run has kept none
                raise ValueError(
                    f"result is not from this model: it has {str(other)[:200]} where the model has "
                    f"{str(mine)[:200]}. Use the model that was sampled."
                )
        if self.target.about is None and self.target.likelihood is None:
            raise TypeError(
                "This model has an f of your own. Use result.draws or result.to_arviz()."
            )
        return self.target.about or Reader()
