"""What `sample` returns."""

import functools
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import PyTree, named_leaves, size, unflatten
from phmc_jax.diagnostics import arviz_bridge, convergence
from phmc_jax.diagnostics.between_chains import ChainMoments
from phmc_jax.diagnostics.images import image_name
from phmc_jax.mcmc.plan import Plan
from phmc_jax.mcmc.tuning import Tuning
from phmc_jax.run.results.blocks import block_means, pyramid
from phmc_jax.run.results.collector import Collector
from phmc_jax.run.results.labels import Labels
from phmc_jax.run.results.running import RunningStats

if TYPE_CHECKING:
    import pandas as pd


def _mean(draws: np.ndarray) -> np.ndarray:
    return draws.mean((0, 1), dtype=float)


def _sd(draws: np.ndarray) -> np.ndarray:
    mean = _mean(draws)
    # A few draws at a time, so that no second copy of them is ever made.
    pieces = (chain[start : start + 64] for chain in draws for start in range(0, len(chain), 64))
    return np.sqrt(
        sum(np.sum((piece - mean) ** 2, 0) for piece in pieces) / np.prod(draws.shape[:2])
    )


def _tails(prob: float) -> tuple[float, float]:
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
        num_chains: The length of the first of those axes.
        num_draws: That of the second.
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

    def _summarise(
        self, of_draws: Callable[[np.ndarray], Any], of_running: Callable[[RunningStats], Any]
    ) -> PyTree:
        if self._running is None:
            return jax.tree.map(of_draws, self.draws)
        return unflatten(np.asarray(of_running(self._running)), self._layout)

    def _need_draws(self, what: str) -> None:
        if self._running is not None:
            raise ValueError(
                f"{what} needs the draws. Run with store_draws=True, and thin if need be."
            )

    @functools.cached_property
    def mean(self) -> PyTree:
        """The posterior mean."""
        return self._summarise(_mean, lambda running: running.mean)

    @functools.cached_property
    def sd(self) -> PyTree:
        """The posterior standard deviation."""
        return self._summarise(_sd, lambda running: running.sd)

    def interval(self, prob: float = 0.95) -> tuple[PyTree, PyTree]:
        """The lower and the upper ends of the equal-tailed credible intervals."""
        ends = self._summarise(
            lambda draws: convergence.figures(draws, _tails(prob)),
            lambda running: [running.quantile(level) for level in _tails(prob)],
        )
        if self._running is not None and any(np.isnan(x).any() for x in jax.tree.leaves(ends)):
            _inputs.warn(
                "Some intervals lie beyond the running histogram and are NaN: the chains left "
                "the range of their first draws. Lengthen warm-up, or store the draws."
            )
        return jax.tree.map(lambda x: x[0], ends), jax.tree.map(lambda x: x[1], ends)

    def ess(self, method: str = "bulk") -> PyTree:
        """The effective sample size: "bulk", "tail", "mean" or "sd". NaN for a stuck chain."""
        if method not in ("bulk", "mean"):
            self._need_draws(f"The {method} ESS")
        of_draws = functools.partial(convergence.ess, method=method)
        return self._summarise(of_draws, lambda running: running.diagnostics()[1])

    def rhat(self) -> PyTree:
        """The split R-hat, which is NaN for a stuck chain; with superchains, the nested R-hat."""
        if (count := self.num_superchains) is not None:
            return self._summarise(
                lambda draws: ChainMoments.of(draws).nested_rhat(count).reshape(draws.shape[2:]),
                lambda running: running.chain_moments.nested_rhat(count),
            )
        return self._summarise(convergence.rhat, lambda running: running.diagnostics()[0])

    def autocorrelation(self, max_lag: int = 50) -> PyTree:
        """Leaves of shape (lag, ...), from lag 0, averaged over chains."""
        self._need_draws("The autocorrelation")
        max_lag = _inputs.count(max_lag, "max_lag", 0)
        return jax.tree.map(lambda draws: arviz_bridge.autocorrelation(draws, max_lag), self.draws)

    def hpd_threshold(self, prob: float = 0.95) -> float:
        """The value of U below which a position is in the highest-density region."""
        _tails(prob)
        return float(np.quantile(-self.stats["lp"].astype(float), prob))

    def block_sd(self, *, leaf: str | None = None) -> dict[int, np.ndarray]:
        """The sd of an image's mean over blocks of 1, 2, 4, ... 32 pixels a side, by that side."""
        name = image_name(self._layout, leaf)
        mean, sd = (named_leaves(tree)[name] for tree in (self.mean, self.sd))
        sums: list[Any]
        if self._running is None:
            chains = named_leaves(self.draws)[name]
            pieces = (c[start : start + 64] for c in chains for start in range(0, len(c), 64))
            parts = [[np.sum(x**2, 0) for x in pyramid(piece - mean, 1)] for piece in pieces]
            sums = list(map(sum, zip(*parts, strict=True)))
            shifts = pyramid(0 * mean, 0)
        else:
            origins = named_leaves(unflatten(self._running.origin, self._layout))
            earlier = list(origins.values())[: list(origins).index(name)]
            shifts = pyramid(mean - origins[name], 0)
            squares = self._running.squares[:, size((origins, block_means(earlier, 0))) :]
            if shifts and not squares.size:
                raise ValueError(
                    "This run is from a release that kept no sums over blocks. Run anew."
                )
            sums = unflatten(squares.sum(0, dtype=float), shifts)
        count = self.num_chains * self.num_draws
        variances = (
            np.reshape(x, s.shape) / count - s**2 for x, s in zip(sums, shifts, strict=False)
        )
        return {1: sd} | {2 ** (k + 1): np.sqrt(np.maximum(v, 0)) for k, v in enumerate(variances)}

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

        def flat(*trees: PyTree) -> np.ndarray:
            return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(trees)])

        names = (*_tails(prob), "mean", "bulk", "tail", "rhat")
        weights = list(self.weights.values())
        parts = [
            convergence.figures(draws, names).reshape(len(names), -1)
            for draws in jax.tree.leaves((self.draws, weights))
        ]
        if self._running is not None:
            rhat, ess = self._running.diagnostics()
            parts.insert(0, np.stack([*map(flat, self.interval(prob)), ess, ess, ess, rhat]))
        lower, upper, of_mean, bulk, tail, rhat = np.concatenate(parts, 1)
        if (count := self.num_superchains) is not None:
            rhat = flat(self.rhat(), [ChainMoments.of(x).nested_rhat(count) for x in weights])
        mean = flat(self.mean, list(map(_mean, weights)))
        sd = flat(self.sd, list(map(_sd, weights)))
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
