"""The paper's five samplers at fixed settings, each with a pure ``init`` and ``step``."""

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Numeric, PyTree
from phmc_jax.mcmc.forces import NoForce, PenaltyEnvelope, PotentialEnvelope
from phmc_jax.mcmc.kernels.blackjax import as_blackjax_algorithm
from phmc_jax.mcmc.kernels.kernel import Kernel, Length
from phmc_jax.target import Target


def _potential_envelope(num_iterations: int, lipschitz: Numeric | None) -> PotentialEnvelope:
    return PotentialEnvelope(
        _inputs.count(num_iterations, "num_iterations"),
        None if lipschitz is None else _inputs.positive_number(lipschitz, "lipschitz"),
    )


@as_blackjax_algorithm
def p_hmc(
    target: Target,
    *,
    step_size: Numeric,
    num_steps: Numeric,
    smoothing: Numeric,
    inverse_mass: PyTree = None,
    jitter: Numeric = 0.0,
    one_step_probability: Numeric = 0.0,
) -> Kernel:
    """Proximal HMC (Shukla, Vats and Chi): leapfrog on ``∇f + ∇g^λ``, and a test on the exact U.

    Args:
        target: What to sample.
        step_size: ε.
        num_steps: Of the leapfrog, on average.
        smoothing: λ.
        inverse_mass: A number, variances shaped like the position, or a d × d matrix over its
            flattened leaves. By default, one.
        jitter: The number of steps is ``num_steps`` times a factor uniform within ``1 ± jitter``.
        one_step_probability: The chance of a trajectory of one step instead.

    Returns:
        A kernel. ``init(position)`` gives a state, which has ``position``; ``step(key, state)``
        gives the next state and an info. Both the kernel and this function also follow BlackJAX's
        conventions, so that its SMC and its window adaptation can use them.

    Example:
        >>> kernel = p_hmc(target, step_size=0.3, num_steps=4, smoothing=0.05)
        >>> state, info = kernel.step(key, kernel.init(jnp.zeros(3)))
        >>> state.position.shape, int(info.n_steps)
        ((3,), 4)
    """
    length = Length(num_steps, jitter, one_step_probability)
    settings = {"step_size": step_size, "smoothing": smoothing, "inverse_mass": inverse_mass}
    return Kernel("p_hmc", target, PenaltyEnvelope(), length, **settings)


@as_blackjax_algorithm
def ns_hmc(
    target: Target,
    *,
    step_size: Numeric,
    num_steps: Numeric,
    smoothing: Numeric,
    inverse_mass: PyTree = None,
    jitter: Numeric = 0.0,
    one_step_probability: Numeric = 0.0,
    num_iterations: int = 30,
    lipschitz: Numeric | None = None,
) -> Kernel:
    """Non-smooth HMC (Chaari et al., 2016): leapfrog on ``∇U^λ = (x − prox of U) / λ``.

    The prox of U has a closed form if f is an isotropic quadratic, which is detected.

    Args:
        target: What to sample. Its penalty needs a prox in closed form.
        step_size, num_steps, smoothing, inverse_mass, jitter, one_step_probability: As in `p_hmc`.
        num_iterations: Of FISTA, for the prox of U under any other f.
        lipschitz: The Lipschitz constant of ∇f; estimated if not given.

    Returns:
        A kernel, as from `p_hmc`.

    Example:
        >>> kernel = ns_hmc(target, step_size=0.3, num_steps=4, smoothing=0.05)
        >>> kernel.init(jnp.zeros(3)).position.shape
        (3,)
    """
    length = Length(num_steps, jitter, one_step_probability)
    settings = {"step_size": step_size, "smoothing": smoothing, "inverse_mass": inverse_mass}
    force = _potential_envelope(num_iterations, lipschitz)
    return Kernel("ns_hmc", target, force, length, **settings)


@as_blackjax_algorithm
def my_mala(
    target: Target, *, step_size: Numeric, smoothing: Numeric, inverse_mass: PyTree = None
) -> Kernel:
    """Moreau–Yosida MALA (Durmus et al., 2022): one step of `p_hmc`, with h = ``step_size²``.

    Args:
        target, step_size, smoothing, inverse_mass: As in `p_hmc`.

    Returns:
        A kernel, as from `p_hmc`.

    Example:
        >>> my_mala(target, step_size=0.5, smoothing=0.1).init(jnp.zeros(3)).position.shape
        (3,)
    """
    settings = {"step_size": step_size, "smoothing": smoothing, "inverse_mass": inverse_mass}
    return Kernel("my_mala", target, PenaltyEnvelope(), Length(), **settings)


@as_blackjax_algorithm
def p_mala(
    target: Target,
    *,
    step_size: Numeric,
    smoothing: Numeric,
    inverse_mass: PyTree = None,
    num_iterations: int = 30,
    lipschitz: Numeric | None = None,
) -> Kernel:
    """Proximal MALA (Pereyra, 2016): one step of `ns_hmc`, with h = ``step_size²``.

    Args:
        target, step_size, smoothing, inverse_mass, num_iterations, lipschitz: As in `ns_hmc`.

    Returns:
        A kernel, as from `p_hmc`.

    Example:
        >>> p_mala(target, step_size=0.5, smoothing=0.1).init(jnp.zeros(3)).position.shape
        (3,)
    """
    settings = {"step_size": step_size, "smoothing": smoothing, "inverse_mass": inverse_mass}
    force = _potential_envelope(num_iterations, lipschitz)
    return Kernel("p_mala", target, force, Length(), **settings)


@as_blackjax_algorithm
def rwm(target: Target, *, step_size: Numeric, inverse_mass: PyTree = None) -> Kernel:
    """Random-walk Metropolis, whose proposal has covariance ``step_size² · inverse_mass``.

    Args:
        target, step_size, inverse_mass: As in `p_hmc`.

    Returns:
        A kernel, as from `p_hmc`.

    Example:
        >>> rwm(target, step_size=0.5).init(jnp.zeros(3)).position.shape
        (3,)
    """
    settings = {"step_size": step_size, "smoothing": 1.0, "inverse_mass": inverse_mass}
    return Kernel("rwm", target, NoForce(), Length(), **settings)
