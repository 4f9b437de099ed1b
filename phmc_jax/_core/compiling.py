"""A bounded cache of compiled programs, and a way to compile several of them at once.

``jax.jit`` keeps every program of a function for as long as the function lives, and each one holds
memory maps, of which a process may have only so many.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Hashable, Iterator
from concurrent import futures
from typing import Any, Generic, TypeVar

import jax
import jaxlib
import numpy as np
from jax.core import eval_context
from jax.extend.core import get_opaque_trace_state

from phmc_jax._core.flags import in_this_context, lenient
from phmc_jax._core.platforms import full_precision
from phmc_jax._core.trees import PyTree

T = TypeVar("T")

# One call of `sample` compiles about six.
MAX_PROGRAMS = 96
# This release still has XLA's older code generator for CPUs, which compiles in half the time.
_OLD_GENERATOR = (
    {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}
)
_QUICK = _OLD_GENERATOR | {"xla_backend_optimization_level": 1}
_LIGHT = _OLD_GENERATOR | {"xla_backend_optimization_level": 0}
# XLA's default list of what a CUDA graph may hold, and loops. A loop counts as one command, and by
# default fewer than five in a row make no graph.
_WHOLE_LOOPS = {
    "xla_gpu_enable_command_buffer": (
        "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,DYNAMIC_SLICE_FUSION,CONDITIONAL,WHILE"
    ),
    "xla_gpu_graph_min_graph_size": 1,
}

# The threads that compile during a `rehearsal`, and each program that they have not finished.
_compilers = contextvars.ContextVar[futures.Executor | None]("compilers", default=None)
_unfinished: dict[Any, futures.Future] = {}


def graph_options() -> dict[str, Any]:
    """The compiler's options under ``PHMC_CUDA_GRAPHS=1``, which captures whole loops as graphs.

    Otherwise a GPU sends a loop's condition to its host at every turn, so at each leapfrog step.
    Such capture has crashed in XLA before, so it is off until it has been measured on a card.
    """
    return _WHOLE_LOOPS if os.environ.get("PHMC_CUDA_GRAPHS") == "1" else {}


def is_tracing() -> bool:
    """Whether the caller is inside ``jit``, ``vmap`` or the like."""
    state = get_opaque_trace_state()
    with eval_context():
        return state != get_opaque_trace_state()


@contextlib.contextmanager
def rehearsal() -> Iterator[None]:
    """A context in which a `Compiled` function does not run, but starts compiling and gives zeros.

    Running code here first compiles all its programs in parallel. Otherwise each would compile
    only after the one before it had run. It is for programs on one device.
    """
    pool = futures.ThreadPoolExecutor()
    token = _compilers.set(pool)
    try:
        yield
    finally:
        _compilers.reset(token)
        pool.shutdown(wait=False)


def is_rehearsing() -> bool:
    """Whether the caller is inside a `rehearsal`, and not inside a program that it traces."""
    return _compilers.get() is not None and not is_tracing()


def _rehearsed(jitted: Any, leaves: list[Any]) -> PyTree:
    """Start compiling in the background, and return zeros shaped like the results."""
    # What is being traced must never be given zeros, which would stay in the program.
    context = contextvars.copy_context()
    context.run(_compilers.set, None)
    lowered = context.run(jitted.lower, *leaves)
    if jitted not in _unfinished:
        pool: Any = _compilers.get()
        _unfinished[jitted] = compiling = pool.submit(in_this_context(lowered.compile))
        compiling.add_done_callback(lambda _: _unfinished.pop(jitted, None))
    zeros = jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), lowered.out_info)
    # Results stay on the device of any input that was put on one, and JAX compiles apart for that.
    placed = (each for each in leaves if getattr(each, "committed", False))
    return jax.device_put(zeros, next((d for each in placed for d in each.devices()), None))


@functools.lru_cache(MAX_PROGRAMS)
def _jitted(
    function: Callable[..., PyTree],
    structure: Any,
    shapes: Hashable,  # unused here, but a program for other shapes needs a place of its own
    settings: tuple[tuple[str, Hashable], ...],
    options: tuple[tuple[str, Any], ...],
    donate_first: bool,
) -> Any:
    @lenient
    def on_leaves(*leaves: Any) -> PyTree:
        with full_precision():
            return function(*structure.unflatten(leaves), **dict(settings))

    on_leaves.__name__ = function.__name__
    return jax.jit(
        on_leaves,
        compiler_options=dict(options) or None,
        donate_argnums=range(structure.children()[0].num_leaves if donate_first else 0),
    )


class Compiled(Generic[T]):
    """Like ``jax.jit``: positional arguments are data, and keywords are static.

    ``light`` skips optimisation on a CPU, where for little work it takes longer than it saves.
    ``quick`` keeps it, but takes a quicker code generator, for warm-up and small problems.
    Each takes more than a fifth off a small job from cold.
    """

    def __init__(
        self,
        function: Callable[..., T],
        *,
        light: bool = False,
        quick: bool = False,
        donate_first: bool = False,
    ) -> None:
        self.function = function
        self.donate_first = donate_first
        self.on_cpu = _LIGHT if light else _QUICK if quick else {}

    def _find(self, args: tuple, settings: dict[str, Hashable]) -> tuple[Any, list[Any]]:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple(
            (getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves
        )
        key = (self.function, structure, shapes, tuple(settings.items()))
        options = graph_options() | (self.on_cpu if jax.default_backend() == "cpu" else {})
        # Only an outermost program may have compiler options.
        applied = tuple(options.items()) if options and not is_tracing() else ()
        jitted = _jitted(*key, applied, self.donate_first)
        if (compiling := _unfinished.get(jitted)) and not is_rehearsing():
            futures.wait([compiling])  # if that failed, the call itself raises the error
        return jitted, leaves

    def __call__(self, *args: PyTree, **settings: Hashable) -> T:
        jitted, leaves = self._find(args, settings)
        return _rehearsed(jitted, leaves) if is_rehearsing() else jitted(*leaves)

    def prepare(self, *args: PyTree, **settings: Hashable) -> jax.stages.Compiled:
        """Compile ahead of the first call."""
        jitted, leaves = self._find(args, settings)
        return jitted.lower(*leaves).compile()


def bytes_needed(program: jax.stages.Compiled) -> int:
    """The device memory that a call takes, by the compiler's count."""
    use: Any = program.memory_analysis()
    return use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes
