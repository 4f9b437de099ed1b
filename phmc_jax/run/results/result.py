"""What `sample` returns."""

import functools
import itertools
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import PyTree, named_leaves, size, unflatten
from phmc_jax.diagnostics import arviz_bridge
from phmc_jax.diagnostics.convergence import autocorrelation, by_entries
from phmc_jax.diagnostics.images import image_name
from phmc_jax.diagnostics.screening import Evidence
from phmc_jax.mcmc.plan import Plan
from phmc_jax.mcmc.tuning import Tuning
from phmc_jax.run.results.blocks import pyramid
from phmc_jax.run.results.collector import Collector
from phmc_jax.run.results.labels import Labels

if TYPE_CHECKING:
    import pandas as pd


def _tails(prob: float) -> tuple[float, float]:
    """The levels of the two quantiles that bound a central interval."""
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.95, but got {prob}.")
    return float(1 - prob) / 2, float(1 + prob) / 2


class Result:
    """The draws of a run, and their summaries. Only the library builds one.

    Summaries are pytrees shaped like one draw. R-hat and the ESS are those of Vehtari et al.
    (2021). They equal ArviZ's, with the tail ESS taken at the 5% and 95% quantiles.

    Attributes:
        draws: The position's pytree with NumPy leaves of shape (chain, draw, ...), or None after
            ``store_draws=False``.
        stats: ``lp``, ``energy``, ``acceptance_rate``, ``diverging``, ``n_steps`` and
            ``step_size``, each of shape (chain, draw).
        weights: The draws of each unknown weight by name, of shape (chain, draw).
        tuning: What warm-up arrived at.
        plan: The `Plan` that the run followed.
        positions: Where the chains stand: the position's pytree with a leading chain axis. With
            ``tuning``, it lets `sample` go on without a new warm-up.
        num_chains: The number of chains.
        num_draws: The number of draws in each chain.
        num_superchains: As it was given to `sample`.

    Example:
        >>> result = phmc.sample(key, target, jnp.zeros(3))
        >>> result.mean.shape, result.interval(0.9)[0].shape, result.summary().shape
        ((3,), (3,), (3, 8))
    """

    def __init__(
        self,
        collector: Collector,
        tuning: Tuning,
        plan: Plan,
        positions: PyTree,
        labels: Labels,
        num_superchains: int | None = None,
    ) -> None:
        self.draws, self.stats, self.weights = jax.tree.map(
            np.asarray, collector.between(0, collector.count)
        )
        self.tuning = tuning
        self.plan = plan
        self.positions = positions
        self.num_chains, self.num_draws = self.stats["lp"].shape
        self.num_superchains = num_superchains
        self._layout = collector.layout
        self._running = collector.running
        self._labels = labels

    def __repr__(self) -> str:
        shapes = ", ".join(
            f"{k}{list(v.shape) or ''}" for k, v in named_leaves(self._layout).items()
        )
        return (
            f"Result: {self.num_chains} chains × {self.num_draws} draws of {shapes}"
            f"{'' if self._running is None else ' (running summaries only)'}\n"
            f"  acceptance {self.stats['acceptance_rate'].mean():.2f}, "
            f"{self.stats['diverging'].sum()} divergent, "
            f"{self.stats['n_steps'].mean():.1f} steps a draw\n  {self.tuning!r}"
            + (f"\n  {self._labels.caption}" if self._labels.caption else "")
        )

    @property
    def _evidence(self) -> Evidence:
        return Evidence(self._layout, self.draws, self.stats, self.weights, self._running)

    def _like_a_draw(self, figures: np.ndarray) -> PyTree:
        """Lay out a vector of `Evidence` like one draw. Its weights are left out."""
        # Indexing with () turns an array without axes into a number.
        return jax.tree.map(lambda leaf: leaf[()], unflatten(figures, self._layout))

    def _need_draws(self, what: str) -> None:
        if self._running is not None:
            raise ValueError(
                f"{what} needs the draws. Run with store_draws=True, and thin if need be."
            )

    @functools.cached_property
    def _mean_and_sd(self) -> np.ndarray:
        """Two vectors, over every entry and then every weight."""
        return self._evidence.collect(
            functools.partial(by_entries, lambda x: (x.mean((0, 1), float), x.std((0, 1), float))),
            lambda running: (running.mean, running.sd),
        )

    @functools.cached_property
    def mean(self) -> PyTree:
        """The posterior mean."""
        return self._like_a_draw(self._mean_and_sd[0])

    @functools.cached_property
    def sd(self) -> PyTree:
        """The posterior standard deviation."""
        return self._like_a_draw(self._mean_and_sd[1])

    def interval(self, prob: float = 0.95) -> tuple[PyTree, PyTree]:
        """The lower and the upper ends of the equal-tailed credible intervals."""
        lower, upper = self._evidence.figures(_tails(prob))
        return self._like_a_draw(lower), self._like_a_draw(upper)

    def ess(self, method: str = "bulk") -> PyTree:
        """The effective sample size: "bulk", "tail", "mean" or "sd". NaN for a stuck chain."""
        if method not in ("bulk", "tail", "mean", "sd"):
            raise ValueError(f"method must be 'bulk', 'tail', 'mean' or 'sd', but got {method!r}.")
        if method in ("tail", "sd"):
            self._need_draws(f"The {method} ESS")
        return self._like_a_draw(self._evidence.figures([method])[0])

    def rhat(self) -> PyTree:
        """The split R-hat, which is NaN for a stuck chain; with superchains, the nested R-hat."""
        if self.num_superchains is None:
            return self._like_a_draw(self._evidence.figures(["rhat"])[0])
        return self._like_a_draw(self._evidence.moments.nested_rhat(self.num_superchains))

    def autocorrelation(self, max_lag: int = 50) -> PyTree:
        """Leaves of shape (lag, ...), from lag 0, averaged over chains."""
        self._need_draws("The autocorrelation")
        of_block = functools.partial(autocorrelation, max_lag=_inputs.count(max_lag, "max_lag", 0))
        return self._like_a_draw(self._evidence.collect(functools.partial(by_entries, of_block)))

    def hpd_threshold(self, prob: float = 0.95) -> float:
        """The value of U below which a position is in the highest-density region."""
        _tails(prob)
        return float(np.quantile(-self.stats["lp"].astype(float), prob))

    def block_sd(self, *, leaf: str | None = None) -> dict[int, np.ndarray]:
        """The sd of an image's mean over blocks of 1, 2, 4, ... 32 pixels a side, by that side."""
        name = image_name(self._layout, leaf)
        index = list(named_leaves(self._layout)).index(name)
        if (running := self._running) is None:
            mean = named_leaves(self.mean)[name]
            # A few draws at a time, so that no second copy of them is ever made.
            chains = named_leaves(self.draws)[name]
            pieces = (c[start : start + 64] for c in chains for start in range(0, len(c), 64))
            sums = [[np.sum(x**2, 0) for x in pyramid(piece - mean, 1)] for piece in pieces]
            variances = [sum(each) / self.stats["lp"].size for each in zip(*sums, strict=True)]
        else:
            # The running sums are of squared distances from `origin`, and not from the mean.
            offsets = jax.tree.leaves(unflatten(running.mean - running.origin, self._layout))
            shifts = [pyramid(each, 0) for each in offsets]
            squares = (running.squares + running.lost)[:, len(running.origin) :].mean(0, float)
            if len(squares) < size(shifts):
                raise ValueError(
                    "This run is from a release that kept no sums over blocks. Run anew."
                )
            pairs = zip(
                unflatten(squares / running.count, shifts)[index], shifts[index], strict=True
            )
            variances = [np.maximum(square - shift**2, 0) for square, shift in pairs]
        by_side = {2 ** (k + 1): np.sqrt(variance) for k, variance in enumerate(variances)}
        return {1: named_leaves(self.sd)[name]} | by_side

    def _row_names(self) -> list[str]:
        rows = []
        for name, leaf in named_leaves(self._layout).items():
            axes = zip(self._labels.dims.get(name, [""] * leaf.ndim), leaf.shape, strict=True)
            labels = [self._labels.coords.get(axis, range(length)) for axis, length in axes]
            for index in itertools.product(*labels):
                rows.append(f"{name}[{', '.join(map(str, index))}]" if index else name)
        return rows

    def summary(self, *, prob: float = 0.95) -> "pd.DataFrame":
        """A row for each entry: mean, sd, credible interval, standard error, ESS and R-hat."""
        import pandas as pd

        names = (*_tails(prob), "mean", "bulk", "tail", "rhat")
        lower, upper, of_mean, bulk, tail, rhat = self._evidence.figures(names)
        if self.num_superchains is not None:
            rhat = self._evidence.moments.nested_rhat(self.num_superchains)[:-1]  # the last is lp's
        mean, sd = self._mean_and_sd
        table = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
        table |= {"mcse_mean": sd / np.sqrt(of_mean), "ess_bulk": bulk}
        table |= {"ess_tail": tail, "r_hat": rhat} if self._running is None else {"r_hat": rhat}
        return pd.DataFrame(
            table,
            index=pd.Index([*self._row_names(), *self.weights], name=self._labels.caption or None),
        )

    def to_arviz(self) -> Any:
        """An ``InferenceData`` (ArviZ 0.23) or a ``DataTree`` (1.x).

        Without stored draws, the groups ``posterior_mean`` and ``posterior_sd`` stand in.
        """
        return self._with_groups({}, {}, {})

    def _with_groups(self, more: dict, dims: dict, coords: dict) -> Any:
        """`to_arviz`, with ``more`` groups, whose axes have these dims and coords."""
        # ArviZ cannot stack a leaf without entries, such as the coefficients of a null model.
        leaves = {name: leaf for name, leaf in named_leaves(self.draws).items() if leaf.size}
        groups = {"posterior": leaves | self.weights, "sample_stats": self.stats}
        if self._running is not None:
            groups["posterior_mean"] = named_leaves(self.mean)
            groups["posterior_sd"] = named_leaves(self.sd)
        filled = {name: group for name, group in (groups | more).items() if group}
        return arviz_bridge.convert(
            filled, dims | self._labels.dims, coords | self._labels.typed_coords
        )
