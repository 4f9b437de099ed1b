"""Small random problems, as a user would state them and as plain NumPy for their truth.

Each is a short series whose entries interact with their neighbours alone, so that its exact
marginals follow from quadrature. The sampler gets it in random units.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import phmc_jax as phmc
from phmc_jax import penalties as p
from phmc_jax.likelihoods import counts, families
from phmc_jax.likelihoods.likelihood import Likelihood
from phmc_jax.likelihoods.operators import Identity

FAMILIES = {
    "gaussian": families.Gaussian(),
    "student_t": families.StudentT(5.0),
    "laplace": families.Kinked(1.0, 1.0),
    "poisson": counts.Poisson(),
    "bernoulli": counts.Bernoulli(),
}
HAS_NOISE = ("gaussian", "student_t", "laplace")
BOUNDS = {
    "none": (-np.inf, np.inf),
    "barely": (-2.5, np.inf),
    "hard": (0.0, np.inf),
    "upper": (-np.inf, 0.5),
    "box": (-0.5, 1.0),
    "narrow": (0.0, 1e-7),
}
# A further leaf u has an exponential or a uniform distribution, whatever the rest does.
EXTRAS = ("none", "none", "pressed", "boxed")
TILED = ("tiles",)
ON_ONE_ARRAY = (*TILED, "banded", "kronecker", "multigrid", "separable")
WHITENED = ("dense", "refitted", "cosine", "fourier", "low rank")
STRUCTURES = ("planned", "plain", *WHITENED, *ON_ONE_ARRAY)
ENTRIES = ("sample", "jit", "vmap", "kernel", "numpyro")
NOISE, SHAPE = 0.7, 4.0  # the noise level or its prior's median; the Gamma prior's shape and rate


def _plainly(position, likelihood):
    return likelihood(position)


@dataclasses.dataclass(frozen=True)
class Case:
    seed: int
    length: int
    family: str
    penalty: str  # "l1", "tv" or "both", of weight one unless that is unknown
    bounds: str
    has_unknown_weight: bool
    has_unknown_noise: bool
    extra: str
    unit: float
    structure: str
    entry: str
    method: str

    @classmethod
    def of(cls, seed):
        generator = np.random.default_rng(seed)

        def choose(options):
            return list(options)[generator.integers(len(options))]

        family, structure, entry = (
            choose(["gaussian", *FAMILIES]),
            choose(STRUCTURES),
            choose(ENTRIES),
        )
        penalty, bounds = choose(["l1", "tv", "both"]), choose(["none", *BOUNDS])
        extra = "none" if structure in ON_ONE_ARRAY else choose(EXTRAS)
        # NumPyro's f has no noise level of ours.
        is_own_f = extra != "none" or entry == "numpyro"
        family = "student_t" if is_own_f and family == "laplace" else family
        has_noise = family in (("gaussian",) if structure in TILED else HAS_NOISE) and not is_own_f
        length = choose([9, 110] if structure == "banded" else [6, 9])
        has_weight = choose([False, True]) and penalty != "both" and family != "bernoulli"
        # The quadrature of a long series over two hyperparameters would take too long.
        has_noise &= choose([False, True]) and not (has_weight and length > 100)
        case = cls(
            seed=seed,
            length=length,
            family=family,
            penalty="both" if family == "bernoulli" else penalty,
            bounds=bounds,
            has_unknown_weight=has_weight,
            has_unknown_noise=has_noise,
            extra=extra,
            unit=10.0 ** int(generator.integers(-8, 9)) if family in HAS_NOISE or is_own_f else 1.0,
            structure=structure,
            entry=entry,
            method="p_hmc" if entry == "numpyro" else choose(["p_hmc"] * 5 + ["my_mala"]),
        )
        if structure == "multigrid":
            case = dataclasses.replace(case, bounds="none", has_unknown_noise=False)
        if structure == "separable":
            classifier = {"family": "bernoulli", "penalty": "l1", "bounds": "none", "unit": 1.0}
            unknown = {"has_unknown_weight": True, "has_unknown_noise": False}
            entry = "sample" if entry == "numpyro" else entry
            case = dataclasses.replace(case, entry=entry, **classifier, **unknown)
        if entry == "numpyro" and choose([False, True]):
            plain = {"penalty": "l1", "bounds": "none", "extra": "none", "structure": "planned"}
            return dataclasses.replace(case, entry="Laplace site", **plain)
        if entry == "jit" and choose([False, True]):
            return dataclasses.replace(case, entry="many chains")
        return case

    @property
    def observed(self):
        """In a unit of one. Under the hard bound most of the data lie beyond it."""
        generator = np.random.default_rng([self.seed, 1])
        level = generator.normal(size=self.length) - 3 * (self.bounds == "hard")
        if self.family in HAS_NOISE:
            return level
        mean = np.exp(level + 1)
        return 1.0 * (generator.poisson(mean) if self.family == "poisson" else mean > 2)

    @property
    def rank(self):
        return self.length - (self.penalty == "tv")

    def _penalty(self):
        norms = {"l1": p.L1, "tv": p.TotalVariation}
        if self.has_unknown_weight:
            prior = {"shape": SHAPE, "rate": SHAPE * self.unit, "rank": self.rank}
            term = p.UnknownWeight(norms[self.penalty](), **prior)
        else:
            term = sum(
                norms[name](1 / self.unit) for name in norms if self.penalty in (name, "both")
            )
        return (
            term
            if self.bounds == "none"
            else term + p.Box(*np.multiply(BOUNDS[self.bounds], self.unit))
        )

    def model(self):
        """A target, whose data are its arguments, and a start."""
        lower, upper = BOUNDS[self.bounds]
        middle = np.clip(np.linspace(-1, 1, self.length), lower, upper)
        start = self.unit * (0.9 * middle + 0.05 * (max(lower, -1) + min(upper, 1)))
        family, noise = FAMILIES[self.family], NOISE if self.family in HAS_NOISE else None
        if self.extra == "none" and self.entry not in ("numpyro", "Laplace site"):
            f = Likelihood(
                family, Identity(), self.unit * self.observed, noise and noise * self.unit
            )
            args = ()
            # Inside a plain function it declares nothing, so its noise level must be found.
            is_probed = self.has_unknown_noise and self.family == "gaussian"
            is_probed = (is_probed and self.structure not in TILED) or self.structure == "separable"
            if is_probed and self.seed % 2:
                f, args = _plainly, (f,)
            if not self.has_unknown_noise:
                return phmc.Target(f, self._penalty(), args), start
            penalty = {"x": self._penalty(), "log_noise": None}
            return phmc.Target(f, penalty, args), {"x": start, "log_noise": np.log(self.unit)}

        def f(position, observed):
            value = jnp.sum(family.loss(position["x"] / self.unit, observed, 1 / NOISE))
            u = position.get("u", 0.0) / self.unit
            # Its curvature suggests a scale ten million times the true one.
            return value + (u if self.extra == "pressed" else 0) + (u / 1e7) ** 2 / 2

        penalty, position = {"x": self._penalty()}, {"x": start}
        if self.extra != "none":
            penalty["u"] = p.Box(0.0, self.unit if self.extra == "boxed" else np.inf)
            position["u"] = self.unit / 2
        return phmc.Target(f, penalty, (self.observed,)), jax.tree.map(np.asarray, position)
