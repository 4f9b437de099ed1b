"""A few cases of the soak, and proof that it can find a fault."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phmc_jax as phmc
from phmc_jax.models import formulas
from phmc_jax.strategies.horseshoe import swaps
from phmc_jax.structure.bounds_map import BoundsMap
from tests.soak.cases import Case
from tests.soak.equalities import judge_equalities
from tests.soak.formulas import judge_formula
from tests.soak.quadrature import marginals
from tests.soak.run import PIECES
from tests.soak.statistical_pieces import horseshoe_regression
from tests.soak.tables import disagreeing_forms
from tests.soak.trials import draw, judge, judge_piece
from tests.truth import KEY, SHIFT, assert_mean

pytestmark = pytest.mark.slow
WRONG = ("disagrees", "wrong, but warns")
PLAIN = Case(
    0, 6, "gaussian", "l1", "none", True, False, "none", 1e-3, "planned", "sample", "p_hmc"
)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_case_never_disagrees_in_silence(seed):
    verdict, detail = judge(Case.of(SHIFT + seed), KEY)
    assert verdict in ("agrees", "warns", "wrong, but warns"), detail


def test_draws_are_exact_after_the_transform_is_fitted_again():
    case = dataclasses.replace(PLAIN, family="poisson", bounds="barely", unit=1.0, entry="jit")
    verdict, detail = judge(dataclasses.replace(case, structure="refitted"), KEY)
    assert verdict in ("agrees", "warns") and "ESS" not in detail, detail


@pytest.mark.parametrize("build", PIECES, ids=lambda build: build.__name__)
def test_each_piece_agrees_with_importance_sampling(build):
    verdict, detail = judge_piece(build, SHIFT, is_jitted=PIECES.index(build) % 3 == 1)
    assert verdict in ("agrees", "warns") and "ESS" not in detail, detail


@pytest.mark.parametrize("seed", range(2))
def test_all_forms_of_a_table_give_one_target(seed):
    assert disagreeing_forms(SHIFT + seed) == []


@pytest.mark.parametrize("seed", range(4))
def test_a_random_formula_is_coded_as_numpy_codes_it(seed):
    verdict, detail = judge_formula(SHIFT + seed)
    assert verdict == "agrees", detail


@pytest.mark.parametrize("seed", range(4))
def test_equalities_of_many_scales_agree_with_their_truth(seed):
    assert judge_equalities(SHIFT + seed)[0] in ("agrees", "warns")


def test_groups_that_are_mixed_up_in_new_rows_are_found(monkeypatch):
    def reversed_if_new(self, table, index=formulas.Levels.index):
        found = index(self, table)
        return found if len(found) > 10 else len(self.levels) - 1 - found

    monkeypatch.setattr(formulas.Levels, "index", reversed_if_new)
    assert any("predictions" in judge_formula(SHIFT + seed)[1] for seed in range(30))


FUNNEL = dataclasses.replace(
    PLAIN,
    seed=4055,
    length=9,
    family="laplace",
    bounds="barely",
    has_unknown_noise=True,
    has_unknown_weight=False,
)


@pytest.mark.parametrize(
    "changes", [{}, {"family": "student_t", "structure": "low rank"}], ids=["kinks", "low rank"]
)
def test_the_smallest_noise_levels_are_visited(changes):
    case = dataclasses.replace(FUNNEL, **changes)
    edges, cdf = marginals(case)["noise", None]
    cell = np.searchsorted(cdf, 0.02)
    with warnings.catch_warnings(action="ignore", category=phmc.SamplingWarning):
        noise = np.exp(draw(case, KEY, 3000)[0]["log_noise"]) / case.unit
    assert (noise <= edges[cell]).any()
    assert_mean(noise <= edges[cell], cdf[cell])


def test_a_funnel_that_is_never_entered_warns():
    case = dataclasses.replace(FUNNEL, family="student_t", structure="plain")
    with pytest.warns(phmc.SamplingWarning) as caught:
        draw(case, KEY, 3000)
    assert any("like a funnel" in str(each.message) for each in caught)


def test_a_tempered_force_leaves_a_classifier_exact():
    case = dataclasses.replace(PLAIN, family="bernoulli", unit=1.0, structure="separable")
    verdict, detail = judge(dataclasses.replace(case, entry="jit"), KEY)
    assert verdict in ("agrees", "warns"), detail


@pytest.fixture
def patch(monkeypatch):
    """Break the package. This empties the caches of programs, so its tests come last."""
    jax.clear_caches()
    yield monkeypatch.setattr
    jax.clear_caches()


def test_a_floor_in_the_map_onto_the_bounds_is_found(patch):
    def floored(self, inside, width, inverse=BoundsMap.inverse):
        floor = self.lower + jnp.finfo(inside.dtype).eps * width
        return inverse(self, jnp.maximum(inside, floor), width)

    patch(BoundsMap, "inverse", floored)
    assert judge(dataclasses.replace(PLAIN, extra="pressed"), KEY)[0] in WRONG


def test_a_narrow_box_that_is_lost_to_cancellation_is_found(patch):
    def cancelling(self, free, width, forward=BoundsMap.forward):
        above, below = (free - self.lower) / width, (self.upper - free) / width
        bends = jax.nn.softplus(-jnp.abs(above)) - jax.nn.softplus(-jnp.abs(below))
        inside = jnp.clip(free, *self) + width * bends
        return jnp.clip(inside, *self), forward(self, free, width)[1]

    patch(BoundsMap, "forward", cancelling)
    assert judge(dataclasses.replace(PLAIN, extra="boxed", entry="jit"), KEY, 1000)[0] != "agrees"


def test_a_swap_that_is_accepted_too_readily_is_found(patch):
    def lenient(rest, state, proposed, error, threshold, metropolis=swaps.metropolis):
        return metropolis(rest, state, proposed, error - 30, threshold)

    patch(swaps, "metropolis", lenient)
    assert judge_piece(horseshoe_regression, SHIFT, is_jitted=True)[0] in WRONG
