"""The benchmarks' arithmetic and fairness. Nothing here is timed."""

import argparse
import json
import subprocess
import sys

import jax
import numpy as np
import pytest

import phmc_jax as phmc
from benchmarks import common, paper, problems
from benchmarks.own.peers import unconstrained
from benchmarks.own.problems import PROBLEMS as OWN
from benchmarks.own.problems import RATE
from benchmarks.race import judging
from benchmarks.race.ledger import Ledger
from benchmarks.unknowns import entrant
from benchmarks.unknowns import problems as unknowns
from benchmarks.whole_jobs import nuts, ours
from benchmarks.whole_jobs.data import JOBS
from phmc_jax._core.trees import flatten, pick
from phmc_jax.interop.numpyro import from_model
from phmc_jax.target import fit
from tests.truth import KEY, assert_mean, rng, standard_error


@pytest.mark.parametrize("name", problems.RACED)
def test_peers_get_the_same_potential(name):
    target, start = problems.RACED[name]()
    x = rng().normal(size=start.shape)
    theirs, ours = jax.jit(lambda x: (problems.autodiff_potential(target)(x), target(x)))(x)
    assert theirs == pytest.approx(float(ours), rel=1e-5)


@pytest.mark.parametrize(
    ("model", "collapses"),
    [
        (unknowns.nile, False),
        (
            lambda: phmc.models.trend_filtering(
                unknowns.table("nile").volume[:40], **unknowns.UNKNOWN
            ),
            True,
        ),
        (lambda: unknowns.denoising(8), False),
        (lambda: unknowns.wide(20, 30), True),
    ],
    ids=["steps", "lines", "image", "regression"],
)
@pytest.mark.filterwarnings("ignore::phmc_jax.SamplingWarning")
@pytest.mark.slow
def test_gibbs_and_phmc_agree(model, collapses, float64):
    result = phmc.sample(KEY, *model(), num_draws=3000)
    ours = np.asarray(jax.vmap(jax.vmap(flatten))(result.draws))
    start = jax.tree.map(jax.numpy.asarray, pick(result.positions, 0))
    block = entrant.gibbs_blocks(KEY, fit(*model())[0], start, 1, collapses, thin=20)
    theirs = np.concatenate([block()[0] for _ in range(40)], 1)
    assert_mean(ours, theirs.mean((0, 1)), standard_error(theirs))


def test_slow_ess_sees_through_a_half_orbit():
    size = np.repeat(rng().exponential(size=(2, 20)), 50, 1)
    plain, slow = common.slow_ess(size * (-1) ** np.arange(1000))
    assert plain > 1000 and slow < 100


def test_a_run_counts_only_if_it_agrees():
    def run(sampler, mean, rhat=1.0):
        return {"sampler": sampler, "mean": [mean] * 9, "standard_error": [1] * 9, "rhat": rhat}

    runs = [run("a", 0), run("b", 1), run("c", 0.5), run("d", 9), run("e", 0, rhat=1.2)]
    assert [judging.counts(each, runs) for each in runs] == [True, True, True, False, False]


def test_a_short_chain_is_marked_in_the_papers_tables():
    options = argparse.Namespace(iterations=500, seconds=np.inf, entries=1)
    for step_size, marked in ((0.2, False), (1e-4, True)):
        advance = paper._at_fixed_settings(phmc.rwm(problems.toy().target, step_size=step_size))
        row = paper._measure(advance, jax.numpy.ones(2), options)
        assert row["iterations"] == 500 and row["median"].endswith("†") == marked


def test_a_timing_with_a_compilation_in_it_is_refused():
    double, x = jax.jit(lambda x: 2 * x), np.ones(3)
    with pytest.raises(RuntimeError, match="inside a timing"), common.without_compiling():
        double(x)
    with common.without_compiling():
        assert double(x).tolist() == [2, 2, 2]


def test_a_race_resumes_only_when_asked_and_on_the_same_machine(tmp_path, monkeypatch):
    calls, path = [], tmp_path / "race.jsonl"
    monkeypatch.setattr(
        common, "in_fresh_process", lambda *_, seed, **__: calls.append(seed) or {"steady": 1.5}
    )
    Ledger(path, {"cores": 2}, 300, resume=False).measure(problem="tv", seed=0)
    resumed = Ledger(path, {"cores": 2}, 300, resume=True)
    for seed in (0, 1):
        resumed.measure(problem="tv", seed=seed)
    assert calls == [0, 1]
    assert resumed.of("tv") == [{"problem": "tv", "seed": seed, "steady": 1.5} for seed in (0, 1)]
    with pytest.raises(SystemExit, match="--resume"):
        Ledger(path, {"cores": 2}, 300, resume=False)
    with pytest.raises(SystemExit, match="was measured with"):
        Ledger(path, {"cores": 4}, 300, resume=True)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.slow
def test_both_sides_of_a_whole_job_have_the_same_unknowns(job):
    target, start = ours.model_of(job)
    count = sum(np.size(leaf) for leaf in jax.tree.leaves(start)) + 1  # with the weight
    peer, its_start = from_model(nuts.model_of(job))
    assert sum(leaf.size for leaf in its_start.values()) == count
    assert np.isfinite(peer(its_start)) and np.isfinite(target(start))


@pytest.mark.parametrize("is_centred", [True, False])
@pytest.mark.parametrize("name", OWN)
def test_nuts_gets_the_posterior_of_each_own_problem(name, is_centred, float64):
    """Its potential, less the log Jacobian and the weight's density given x, is our U."""
    problem = OWN[name]()
    form = unconstrained(problem, is_centred)

    def gap(vector):
        position = form.quantities(vector)
        jacobian = jax.jacfwd(lambda v: flatten(form.quantities(v)))(vector)
        energy = form.potential(vector) + jax.numpy.linalg.slogdet(jacobian)[1]
        if (weight := position.pop("weight", None)) is not None:
            x = position["x"]
            terms = x[1:] - x[:-1] if problem.prior == "steps" else x
            scale = 1 / (RATE + abs(terms).sum())
            energy += jax.scipy.stats.gamma.logpdf(weight, 1 + terms.size, scale=scale)
        return energy - problem.target(position)

    gaps = jax.jit(jax.vmap(gap))(form.start + 0.01 * rng().normal(size=(3, len(form.start))))
    assert np.ptp(gaps) < 1e-6


@pytest.mark.slow
def test_both_sides_of_a_default_call_run_in_fresh_processes(tmp_path):
    command = [sys.executable, "-m", "benchmarks.own.default_call", "--problems", "league"]
    subprocess.run([*command, "--seeds", "1", "--output", tmp_path], cwd=common.ROOT, check=True)
    tables = json.loads((tmp_path / "default_call.json").read_text())["tables"]
    (row,) = tables["Medians over seeds"]
    assert min(row["smallest ESS"], row["NUTS's smallest ESS"]) > 100
    rates = row["smallest ESS"] / row["seconds"], row["NUTS's smallest ESS"] / row["NUTS's seconds"]
    assert row["times NUTS"] == pytest.approx(rates[0] / rates[1])
