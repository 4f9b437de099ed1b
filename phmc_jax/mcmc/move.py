"""What a move is, and the adapter that tunes it during warm-up."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax

from phmc_jax._core.trees import Array, Node, Numeric, PyTree
from phmc_jax.mcmc.metropolis import Info
from phmc_jax.mcmc.potential import Point, Potential
from phmc_jax.mcmc.settings import Settings
from phmc_jax.mcmc.transform import Transform
from phmc_jax.target import Target


class Chain(NamedTuple):
    """One chain, as a move finds it and leaves it."""

    point: Point  # its coordinates, with the force and the energy there
    info: Info  # on its last trajectory
    is_certified: jax.Array  # False once a move has found that an assumption of its own is wrong


class Inputs(NamedTuple):
    """What a move needs that changes from one transition to the next."""

    key: jax.Array
    uniform: jax.Array  # sets the number of steps, and is the same for all chains
    tolerance: Numeric  # the energy error that a Metropolis test forgives; zero after warm-up
    one_step_probability: Numeric
    adapts: Numeric  # whether warm-up will read the move's report
    checks: Numeric  # whether the move must verify its assumptions this time
    is_sharded: bool  # whether the position is sharded, so that its noise must be too
    drawn: PyTree = None  # the move's `randomness`, if that was drawn ahead


class Space(NamedTuple):
    """What a move acts in."""

    target: Target
    transform: Transform
    potential: Potential  # of the transform's coordinates
    like: PyTree  # shaped like those coordinates


class Stage(NamedTuple):
    """What one iteration of warm-up does. With an array in each field it is the whole schedule."""

    adapts: Array
    searches: Array  # for the order of magnitude of the step size
    closes_window: Array
    may_refit: Array  # whether enough iterations follow that window to tune in new coordinates
    is_early: Array  # whether two more windows are still to close
    is_halfway: Array  # through its round
    is_last: Array  # of its round
    shortcut: Array  # how many of the next iterations are skipped if warm-up has settled
    gain: Array  # of the stochastic approximation
    averaging: Array  # this iteration's weight in the running average of what is tuned
    tolerance: Array  # the energy error that the Metropolis test forgives
    max_steps: Array
    one_step_probability: Array


class Context(NamedTuple):
    """What stays the same throughout warm-up."""

    target: Target
    transform: Transform
    settings: Settings
    num_chains: int


class Observation(NamedTuple):
    """One transition of every chain, with a leading chain axis."""

    after: Point
    is_certified: Array
    report: PyTree  # what the move's step returned beside the chain


class Adapter(Node):
    """Makes a move and tunes it. Each method returns the move, and the adapter's own state."""

    @abc.abstractmethod
    def init(self, context: Context, like: PyTree) -> tuple["Move", PyTree]:
        """Begin warm-up, for coordinates shaped like these."""

    def resumed(self, move: Any, state: PyTree) -> PyTree:
        """The state from `init`, changed so that warm-up goes on from a move tuned earlier."""
        return state

    def update(
        self, context: Context, move: Any, state: PyTree, seen: Observation, stage: Stage
    ) -> tuple["Move", PyTree]:
        """Learn from one transition of every chain."""
        return move, state

    def close_window(
        self, context: Context, move: Any, state: PyTree, stage: Stage
    ) -> tuple["Move", PyTree]:
        """Renew whatever is estimated from a whole window of iterations."""
        return move, state

    def has_settled(self, state: PyTree) -> Array | bool:
        """Whether warm-up may be cut short from here. An adapter that learns nothing agrees."""
        return state is None

    def check(self, target: Target, like: PyTree) -> None:
        """Refuse a target on which the move would not be exact."""

    def describe(self) -> str:
        """What a printed plan calls the move."""
        return type(self).__name__


# Returns the chain, and a report for the move's adapter, which may be None.
Step: TypeAlias = Callable[[Chain, Inputs], tuple[Chain, PyTree]]


class Move(Adapter):
    """A Markov kernel with its settings. As an adapter of itself, it leaves them as they are."""

    @abc.abstractmethod
    def bind(self, space: Space) -> Step:
        """The move's step in this space. What all its calls share is computed here."""

    def init(self, context: Context, like: PyTree) -> tuple["Move", PyTree]:
        return self, None

    def renews_force(self, transform: Transform) -> bool:
        """Whether the step computes the force anew, and never reads the one that it is given."""
        return False

    def blank_report(self, point: Point) -> PyTree:
        """Zeros, shaped like the report of a step from this point."""
        return None

    def randomness(self, space: Space, inputs: Inputs) -> PyTree:
        """The random numbers that it needs whatever the state, which an accelerator draws ahead."""
        return None
