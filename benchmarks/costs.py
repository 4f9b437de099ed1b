"""The bytes and operations of a force and of a leapfrog step, by the compiler's count."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxlib import _jax

from phmc_jax._core.platforms import full_precision
from phmc_jax.mcmc.leapfrog import Phase, leapfrog
from phmc_jax.mcmc.sweep import Shared


class Cost(NamedTuple):
    """Of one call on all chains."""

    moved: float  # bytes
    operations: float

    def floor(self, bytes_a_second: float, operations_a_second: float) -> float:
        """The fewest seconds that it can take at these rates."""
        return max(self.moved / bytes_a_second, self.operations / operations_a_second)


def _cost(function: Callable[[Shared, Any], Any], shared: Shared, positions: Any) -> Cost:
    with full_precision():
        program = jax.jit(jax.vmap(function, (None, 0))).lower(shared, positions).compile()
    # Without a card the CUDA compiler gives no counts, so the CPU's analysis reads its program.
    counts = program.cost_analysis() or _jax.hlo_module_cost_analysis(
        jax.devices("cpu")[0].client, program.runtime_executable().hlo_modules()[0]
    )
    return Cost(counts["bytes accessed"], counts["flops"])


def force_cost(shared: Shared, positions: Any) -> Cost:
    """The bare force, without the mass."""
    return _cost(lambda s, x: s.sampler.potential(s.target).force(x), shared, positions)


def _step(shared: Shared, phase: Phase) -> Phase:
    potential, move = shared.sampler.potential(shared.target), shared.sampler.trajectory
    return leapfrog(potential, move.mass, Phase(*phase), move.step_size, 2)


def step_cost(shared: Shared, positions: Any) -> Cost:
    """One leapfrog step. The count takes the body of a loop once, and the dearest branch."""
    return _cost(_step, shared, (positions,) * 3)


def least_step_cost(shared: Shared, positions: Any) -> Cost:
    """What a step cannot do without, however it is compiled into kernels.

    It reads the data, and reads and writes the positions and the momenta. Its operations are
    counted before compilation, since the count cannot see into a library's products.
    """
    lowered = jax.jit(jax.vmap(_step, (None, 0))).lower(shared, (positions,) * 3)
    module = lowered.compiler_ir("hlo").as_hlo_module()
    counts = _jax.hlo_module_cost_analysis(jax.devices("cpu")[0].client, module)
    moved = sum(leaf.nbytes for leaf in jax.tree.leaves((shared.target.args, [positions] * 4)))
    return Cost(moved, counts["flops"])
