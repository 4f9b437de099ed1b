"""Five posteriors from five fields. None uses a ready model, and each has one leaf with a penalty.

All data are simulated, but for the quarterly series of the US economy that statsmodels ships.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

if TYPE_CHECKING:
    import phmc_jax as phmc

RATE = 0.1  # of the exponential prior on an unknown weight


class Problem(NamedTuple):
    """f, and an L1 penalty on the leaf ``x`` or on its differences along the first axis."""

    f: Callable[[dict], jax.Array]
    start: dict[str, np.ndarray]
    prior: Literal["sparse", "steps", "positive"]
    weight: float | None  # None if it is unknown

    @property
    def target(self) -> "phmc.Target":
        """The posterior, as a user of phmc_jax writes it."""
        import phmc_jax as phmc  # not at the top, where a peer's process would pay for it
        from phmc_jax import penalties

        weight = self.weight or 1.0
        is_steps = self.prior == "steps"
        penalty = penalties.TotalVariation(weight, axes=(0,)) if is_steps else penalties.L1(weight)
        if self.weight is None:
            penalty = penalties.UnknownWeight(penalty, shape=1.0, rate=RATE)
        if self.prior == "positive":
            penalty += penalties.NonNegative()
        return phmc.Target(self.f, dict.fromkeys(self.start) | {"x": penalty})


def _gaussian_errors(residuals: jax.Array, log_sd: jax.Array) -> jax.Array:
    """With a wide normal prior on each log sd."""
    errors = jnp.sum(residuals**2 * jnp.exp(-2 * log_sd) / 2 + log_sd)
    return errors + jnp.sum(log_sd**2) / 50


def epidemic() -> Problem:
    """The log reproduction number on 90 days, from cases that follow a renewal equation."""
    delays = np.arange(10.0, 0, -1) ** 2 * np.exp(-np.arange(10.0, 0, -1) / 1.5)

    def infections(log_r: jax.Array) -> jax.Array:
        def day(past: jax.Array, log_r: jax.Array) -> tuple[jax.Array, jax.Array]:
            new = jnp.exp(log_r) * (past @ delays) / delays.sum()
            return jnp.append(past[1:], new), new

        return jax.lax.scan(day, jnp.full(10, 10.0), log_r)[1]

    truth = np.log(np.repeat([1.6, 0.8, 1.2], 30))
    cases = np.random.default_rng(0).poisson(np.asarray(infections(truth)))

    def f(p: dict) -> jax.Array:
        mean = infections(p["x"])
        return jnp.sum(mean - cases - cases * jnp.log(mean / np.maximum(cases, 1)))

    return Problem(f, {"x": np.zeros(90)}, "steps", None)


def seismic() -> Problem:
    """The reflectivity at 300 depths, from a trace that a Ricker wavelet has blurred."""
    generator = np.random.default_rng(0)
    time = np.linspace(-4, 4, 25)
    wavelet = (1 - time**2) * np.exp(-(time**2) / 2)
    truth = generator.normal(size=300) * (generator.random(300) < 0.06)
    trace = np.convolve(truth, wavelet, "same") + 0.1 * generator.normal(size=300)

    def f(p: dict) -> jax.Array:
        return _gaussian_errors(jnp.convolve(p["x"], wavelet, "same") - trace, p["log_sd"])

    return Problem(f, {"x": np.zeros(300), "log_sd": np.zeros(())}, "sparse", None)


def league() -> Problem:
    """The strengths of 12 teams in 10 seasons, from who won at home (Bradley and Terry, 1952)."""
    generator = np.random.default_rng(0)
    changes = generator.normal(size=(10, 12)) * (generator.random((10, 12)) < 0.15)
    truth = generator.normal(size=12) + np.cumsum(changes, 0)
    home, away = np.nonzero(1 - np.eye(12))
    wins = generator.logistic(size=(10, len(home))) < 0.3 + truth[:, home] - truth[:, away]

    def f(p: dict) -> jax.Array:
        odds = p["advantage"] + p["x"][:, home] - p["x"][:, away]
        prior = jnp.sum(p["x"][0] ** 2) / 8 + p["advantage"] ** 2 / 2
        return jnp.sum(jax.nn.softplus(odds) - wins * odds) + prior

    return Problem(f, {"x": np.zeros((10, 12)), "advantage": np.zeros(())}, "steps", 4.0)


def relaxation() -> Problem:
    """The amplitudes of 40 decay times, from 200 echoes of nuclear magnetic resonance."""
    times = np.geomspace(1, 1000, 40)
    decays = np.exp(-np.linspace(1, 1500, 200)[:, None] / times)
    truth = np.exp(-(np.log(times / 20) ** 2) / 0.2) + np.exp(-(np.log(times / 300) ** 2) / 0.1) / 2
    echoes = decays @ truth + 0.05 * np.random.default_rng(0).normal(size=200)

    def f(p: dict) -> jax.Array:
        return _gaussian_errors(decays @ p["x"] - echoes, p["log_sd"])

    return Problem(f, {"x": np.full(40, 0.1), "log_sd": np.zeros(())}, "positive", 5.0)


def economy() -> Problem:
    """A vector autoregression of the growth of six series, with four lags and a noise for each."""
    from statsmodels.datasets import macrodata

    names = ["realgdp", "realcons", "realinv", "realgovt", "realdpi", "cpi"]
    growth = np.diff(np.log(macrodata.load_pandas().data[names].to_numpy()), axis=0)
    growth = (growth - growth.mean(0)) / growth.std(0)
    lagged = np.hstack([growth[4 - lag : -lag] for lag in range(1, 5)])

    def f(p: dict) -> jax.Array:
        return _gaussian_errors(lagged @ p["x"] - growth[4:], p["log_sd"])

    return Problem(f, {"x": np.zeros((24, 6)), "log_sd": np.zeros(6)}, "sparse", None)


PROBLEMS = {build.__name__: build for build in (epidemic, seismic, league, relaxation, economy)}
