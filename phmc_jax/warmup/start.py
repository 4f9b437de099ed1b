"""Where warm-up begins, if a weight or the noise level is unknown.

The starts that users choose are traps then: at the data the noise level seems to be zero, and at
the origin the weight seems to be infinite.
"""

import jax
import jax.numpy as jnp
import optax

from phmc_jax import _inputs
from phmc_jax._compiling import Compiled
from phmc_jax._trees import Array, Node, PyTree, inner, pick, static
from phmc_jax.charts.bases import Eigenbasis, Waves
from phmc_jax.charts.chart import Chart
from phmc_jax.kernels.forces import PenaltyEnvelope
from phmc_jax.penalties.polytope import has_slanted_walls
from phmc_jax.penalties.unknown_weight import unknown_weights
from phmc_jax.penalties.walls import walls
from phmc_jax.target import Target
from phmc_jax.warmup.settings import Settings
from phmc_jax.warmup.structure import band_width, tiles_for_unknowns
from phmc_jax.warmup.surrogate import fit_chart, needs_chart

# Chains start up to this many of the chart's units apart in θ, and within a factor of e.
_DISPERSION = 5


class Start(Node):
    """Each chain's position, and the chart to move in or the tiles to test, if any."""

    positions: PyTree
    chart: Chart | None = None
    is_sound: Array | bool = True  # False if the user's start cannot be sampled from
    periods: tuple[int, ...] | None = static(default=None)


def _leave_neck(target: Target, x: PyTree) -> PyTree:
    """From where a penalty of unknown weight vanishes, one line search down f."""
    in_neck = [w.norm.value(piece) <= w.rate for w, piece in unknown_weights(target.penalty, x)]
    if not in_neck:
        return x
    gradient = target.gradient_function()(x)
    direction = optax.tree.scale(1 / optax.tree.norm(gradient), gradient)
    step = optax.tree.norm(gradient) / inner(direction, target.hessian_function(x)(direction))
    leaves = jax.tree.leaves(optax.tree.add_scale(x, -step, direction))
    walled = zip(leaves, walls(target.penalty, x), strict=True)
    moved = jax.tree.unflatten(jax.tree.structure(x), [jnp.clip(v, *ends) for v, ends in walled])
    better = (target.smooth(moved) < target.smooth(x)) & jnp.isfinite(target(moved))
    return optax.tree.where(jnp.any(jnp.array(in_neck)) & better, moved, x)


def _dispersed(target: Target, chart: Chart, x: PyTree, key_data: jax.Array) -> PyTree:
    """A draw from the surrogate, at a θ of its own. It backs off toward x until it is feasible."""
    key = jax.random.wrap_key_data(~key_data, impl="threefry2x32")
    uniform = jax.random.uniform(key, (chart.dimension,), chart.logs.dtype, -1, 1)
    reach = jnp.concatenate(
        [jnp.full_like(chart.centre, 3**0.5), jnp.minimum(_DISPERSION, 1 / chart.units)]
    )
    away = optax.tree.sub(chart.place(target, reach * uniform).position, x)

    def is_infeasible(share: jax.Array) -> jax.Array:
        return (share > 1e-3) & ~jnp.isfinite(target(optax.tree.add_scale(x, share, away)))

    share = jax.lax.while_loop(is_infeasible, lambda share: share / 2, jnp.ones_like(uniform[0]))
    return optax.tree.where(share > 1e-3, optax.tree.add_scale(x, share, away), x)


def _is_sound(target: Target, positions: PyTree) -> jax.Array:
    return jnp.all(jnp.isfinite(jax.lax.map(target, positions)))


@Compiled
def _find(target: Target, positions: PyTree, keys: Array, *, fits: bool, moves: bool) -> Start:
    chart = fit_chart(target, pick(positions, 0)) if fits else None
    if chart is not None and moves:
        moved = _disperse(target, chart, positions, keys)
    else:
        moved = jax.lax.map(lambda x: _leave_neck(target, x), positions)
    return Start(moved, chart, _is_sound(target, positions))


def _disperse(target: Target, chart: Chart, positions: PyTree, keys: Array) -> PyTree:
    return jax.lax.map(lambda one: _dispersed(target, chart, *one), (positions, keys))


def _banded(target: Target, settings: Settings, start: Start, keys: Array) -> Start | None:
    """With the chart of a series, if it is one."""
    like = pick(start.positions, 0)
    if (width := band_width(target, like)) is None:
        return None
    from phmc_jax.warmup.series import series_chart  # SciPy's sparse matrices are slow to import

    if (chart := series_chart(target, like, width, start.chart)) is None:
        return None
    move = Compiled(_disperse, light=jax.default_backend() == "cpu")
    positions = move(target, chart, start.positions, keys) if settings.disperses else None
    return start.replace(chart=chart, positions=start.positions if positions is None else positions)


def _refined(target: Target, settings: Settings, start: Start, keys: Array) -> Start:
    """What can be chosen only once the chart's numbers are known."""
    chart, like = start.chart, pick(start.positions, 0)
    assert chart is not None
    if isinstance(basis := chart.basis, Eigenbasis):
        return start
    if isinstance(basis, Waves) and basis.is_on is not None:
        axes = basis.axes if basis.is_on else ((),) * len(basis.axes)
        start = start.replace(chart=chart.replace(basis=basis.replace(axes=axes, is_on=None)))
    if not len(chart.logs):
        return start
    if settings.has_structure and (periods := tiles_for_unknowns(target, like, chart)):
        return start.replace(chart=None, periods=periods)
    return _banded(target, settings, start, keys) or start


def find_start(target: Target, settings: Settings, positions: PyTree, keys: Array) -> Start:
    """The positions as they are, unless there is to be a chart or a weight is unknown."""
    like, target = pick(positions, 0), target.replace(output=None)
    given = Start(positions, periods=settings.structure.periods)
    if settings.structure.has_chart and (start := _banded(target, settings, given, keys)):
        return start.replace(is_sound=Compiled(_is_sound)(target, positions))
    # A mass of the user's belongs to the position, and the other forces know no chart.
    keeps = settings.mass is None and isinstance(settings.method.force, PenaltyEnvelope)
    # In a chart slanted walls would be curved.
    keeps = keeps and not has_slanted_walls(target.penalty)
    fits = settings.structure.has_chart or (
        needs_chart(target, like) and (keeps or settings.disperses)
    )
    if not fits and not unknown_weights(target.penalty, like):
        return given
    start = _find(target, positions, keys, fits=fits, moves=settings.disperses)
    if not keeps or start.chart is None:
        return start.replace(chart=None)
    return _refined(target, settings, start, keys) if _inputs.is_concrete(start) else start
