"""Sample a case through its entry point, and compare the draws with its truth."""

import warnings

import jax
import numpy as np
import numpyro
from scipy import stats

import phmc_jax as phmc
from phmc_jax.diagnostics import convergence
from phmc_jax.interop.numpyro import PHMC, from_model
from phmc_jax.mcmc.adaptation.trajectory import TrajectoryAdapter
from phmc_jax.mcmc.transform import Untransformed
from phmc_jax.run.pure import Chains
from phmc_jax.strategies.multigrid.adapter import MultigridAdapter, MultigridEstimator
from phmc_jax.strategies.tiles.adapter import TileAdapter
from phmc_jax.strategies.whitening.banded import BandedWhitening
from phmc_jax.strategies.whitening.dense import DenseWhitening
from phmc_jax.strategies.whitening.gibbs import Gibbs
from phmc_jax.strategies.whitening.harmonic import HarmonicWhitening
from phmc_jax.strategies.whitening.kronecker import KroneckerWhitening
from phmc_jax.strategies.whitening.separation import PriorScaling
from phmc_jax.structure.hyperparameters import hyperparameters_of
from phmc_jax.structure.hyperparameters.base import Hyperparameters
from phmc_jax.target import prepare
from tests.soak.cases import SHAPE, TILED
from tests.soak.importance import quantiles, weighted_draws
from tests.soak.quadrature import marginals
from tests.truth import FALSE_ALARM

_LEVELS = (0.02, 0.1, 0.5, 0.9, 0.98)
_FEWEST_EFFECTIVE = 400
_QUADRATURE_ERROR = 0.005  # as a share of a tail's probability


class Misfitted(DenseWhitening):
    """Its first fit has scales so wrong that warm-up has to fit it again, to the chains."""

    def fit(self, target, start):
        fitted = super().fit(target, start)
        return fitted.replace(scale=fitted.scale * 1e4)


def _plan(case, target, start):
    """The plan's own choice, or a structure that is forced on this small problem."""
    plan = phmc.plan(target, start, method=case.method)
    unknown = hyperparameters_of(*prepare(target, start))
    axes, flat = ((),) * (case.extra != "none") + ((0,),), ((),) * (1 + (case.extra != "none"))
    transform = {
        "dense": DenseWhitening(unknown),
        "refitted": Misfitted(unknown),
        "cosine": HarmonicWhitening(unknown, axes, False, (), 3.0, None),
        "fourier": HarmonicWhitening(unknown, axes, True, (), None, None),
        "low rank": HarmonicWhitening(unknown, flat, False, (), None, 3),
        "banded": BandedWhitening(unknown, 1, case.seed % 2 == 0),
        "kronecker": KroneckerWhitening(unknown, (0,)),
        "separable": PriorScaling(unknown, flat, False, (), None, None),
    }.get(case.structure)
    if transform is not None:
        moves = (*[Gibbs()] * unknown.num_weights, TrajectoryAdapter())
        return plan.replace(transform=transform, moves=moves, starts=None)
    leaves = Hyperparameters(unknown.members[unknown.num_weights :])
    move = {
        **dict.fromkeys(TILED, TileAdapter(None, (3,), leaves)),
        "multigrid": MultigridAdapter(MultigridEstimator((0,))),
    }.get(case.structure, TrajectoryAdapter())
    return (
        plan
        if case.structure == "planned"
        else plan.replace(transform=Untransformed(), moves=(move,))
    )


def _through_kernel(key, target, positions, tuning, num_draws):
    kernel = phmc.kernel(target, tuning)

    def step(state, key):
        state, info = kernel.step(key, state)
        stats = {name: getattr(info, name) for name in ("diverging", "acceptance_rate", "lp")}
        return state, Chains(state.position, stats, state.weights, None)

    def chain(x, key):
        return jax.lax.scan(step, kernel.init(x), jax.random.split(key, num_draws))[1]

    return jax.vmap(chain)(positions, jax.random.split(key, 4))


def _through_numpyro(key, target, start, plan, num_draws):
    def model(*args):
        real = numpyro.distributions.constraints.real
        flat = {
            k: numpyro.distributions.ImproperUniform(real, (), x.shape) for k, x in start.items()
        }
        position = {name: numpyro.sample(name, each) for name, each in flat.items()}
        numpyro.factor("f", -target.f(position, *args))

    kernel = PHMC(model, dict(zip(sorted(start), target.penalty.parts, strict=True)), plan=plan)
    lengths = {"num_warmup": 424, "num_samples": num_draws, "num_chains": 4}
    mcmc = numpyro.infer.MCMC(kernel, **lengths, chain_method="vectorized", progress_bar=False)
    starts = jax.tree.map(lambda x: np.stack([x] * 4), start)
    mcmc.run(key, *target.args, init_params=starts, extra_fields=("weights",))
    fields = mcmc.get_extra_fields(group_by_chain=True)
    phmc.diagnostics.check(mcmc)
    return mcmc.get_samples(group_by_chain=True), fields["weights"], fields["diverging"]


def _through_a_laplace_site(key, case, target, num_draws):
    def model(observed):
        weight = 1 / case.unit
        if case.has_unknown_weight:
            weight *= numpyro.sample("weight", numpyro.distributions.Gamma(SHAPE, SHAPE))
        x = numpyro.sample("x", numpyro.distributions.Laplace(0, 1 / weight).expand([case.length]))
        numpyro.factor("f", -target.f({"x": x}, observed))

    posterior, start = from_model(model, args=target.args)
    result = phmc.sample(key, posterior, start | case.model()[1], num_draws=num_draws)
    weights = {name: x / case.unit for name, x in result.draws.items() if name == "weight"}
    return result.draws, weights, result.stats["diverging"]


def draw(case, key, num_draws):
    """The draws, those of the weights, and which of them diverged."""
    target, start = case.model()
    if case.entry == "Laplace site":
        return _through_a_laplace_site(key, case, target, num_draws)
    plan, num_draws = _plan(case, target, start), num_draws * (4 if case.method == "my_mala" else 1)
    if case.entry == "sample":
        result = phmc.sample(key, target, start, plan=plan, num_draws=num_draws)
        return result.draws, result.weights, result.stats["diverging"]
    if case.entry == "numpyro":
        return _through_numpyro(key, target, start, plan, num_draws)

    def pure(key, target, start):
        # With so many chains warm-up may stop early, and the first draws must already be right.
        factor = 128 if case.entry == "many chains" else 1
        positions, tuning = phmc.warm_up(key, target, start, plan=plan, num_chains=4 * factor)
        if case.entry == "kernel":
            return _through_kernel(key, target, positions, tuning, num_draws)
        return phmc.run_chains(key, target, positions, tuning, num_draws=num_draws // factor)

    if case.entry == "vmap":
        twice = jax.tree.map(lambda x: np.stack([x, x]), (target, start))
        both = jax.jit(jax.vmap(pure))(jax.random.split(key), *twice)
        chains = jax.tree.map(lambda x: x[1], both)
    else:
        chains = jax.jit(pure)(key, target, start)
    phmc.diagnostics.check(chains)
    return chains.draws, chains.weights, chains.stats["diverging"]


def _in_unit_one(case, draws, weights, name, index):
    if name == "weight":
        return weights["weight"] * case.unit
    if name == "noise":
        return np.exp(draws["log_noise"].astype(float)) / case.unit
    values = np.asarray(draws[name] if isinstance(draws, dict) else draws, float) / case.unit
    return values if index is None else values[..., index]


def _scores(label, values, edges, shares, errors, doubts):
    """For each edge: by how many standard errors the draws miss its probability, and where."""
    if not (bulk := convergence.ess(values)) > _FEWEST_EFFECTIVE:
        doubts.append(f"the ESS of {label} is {bulk:.0f}")
        return
    for edge, exact, own_error in zip(edges, shares, errors, strict=True):
        is_below, share = (values <= edge).astype(float), min(exact, 1 - 1e-3)
        ess = np.nan_to_num(convergence.ess(is_below, "mean"), nan=bulk)
        error = np.hypot(np.sqrt(share * (1 - share) / min(ess, bulk)), own_error)
        where = f"P({label} ≤ {edge:.3g}) is {is_below.mean():.4f} for {exact:.4f}"
        yield abs(is_below.mean() - exact) / error, where


def _verdict(run, comparisons):
    """One of "agrees", "warns", "wrong, but warns", "refused" and "disagrees"; and why.

    The pure entry points get their warnings from `diagnostics.check`.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            draws, weights, diverging = jax.tree.map(np.asarray, run())
        except ValueError as error:
            return "refused", str(error)
    doubts = [str(each.message) for each in caught if each.category is phmc.SamplingWarning]
    doubts += [f"{diverging.sum()} divergences"] * bool(diverging.any())
    scores = [score for each in comparisons(draws, weights) for score in _scores(*each, doubts)]
    worst, where = max(scores, default=(np.inf, ""))
    is_wrong = bool(scores) and worst > stats.t.isf(FALSE_ALARM / 2 / len(scores), 50)
    detail = f"z = {worst:.1f}: {where}"
    if doubts:
        return "wrong, but warns" if is_wrong else "warns", f"{detail}; {doubts[0]}"
    return "disagrees" if is_wrong else "agrees", detail


def judge(case, key, num_draws=3000):
    """The `_verdict` on a series, against quadrature."""

    def comparisons(draws, weights):
        for (name, index), (edges, cdf) in marginals(case).items():
            assert np.isfinite(cdf).all(), f"the quadrature of {name} failed"
            cells = np.searchsorted(cdf, _LEVELS)
            errors = _QUADRATURE_ERROR * np.minimum(cdf[cells], np.maximum(1 - cdf[cells], 1e-3))
            values = _in_unit_one(case, draws, weights, name, index)
            yield f"{name}[{index}]", values, edges[cells], cdf[cells], errors

    return _verdict(lambda: draw(case, key, num_draws), comparisons)


def judge_piece(build, seed, is_jitted, num_draws=2000):
    """The `_verdict` on a piece, against importance sampling."""
    generator, key = np.random.default_rng(seed), jax.random.key(seed)
    piece = build(generator)

    def pure(key, target, start):
        positions, tuning = phmc.warm_up(key, target, start)
        return phmc.run_chains(key, target, positions, tuning, num_draws=num_draws)

    def run():
        if is_jitted:
            phmc.diagnostics.check(found := jax.jit(pure)(key, *piece.model))
        else:
            found = phmc.sample(key, *piece.model, num_draws=num_draws)
        return found.draws, found.weights, found.stats["diverging"]

    def comparisons(draws, weights):
        found = (draws if isinstance(draws, dict) else {"x": draws}) | weights
        leaves, shares = weighted_draws(piece, generator)
        for name, leaf in leaves.items():
            for index in np.ndindex(leaf.shape[:-1]):
                values = found[name][:, :, *index].astype(float)
                yield f"{name}{list(index)}", values, *quantiles(leaf[index], shares, _LEVELS)

    return _verdict(run, comparisons)
