"""The table of families: every name that ``family=`` takes, and what each model makes of it.

To add a family, write a subclass of `likelihoods.families.Family` in a file of its own, and give it
one line in `FAMILIES`. The readers in `responses` and `count_series` take the class as their first
argument, so a family of real numbers, of positive numbers or of counts needs no other code.
"""

from functools import partial
from typing import Any, NamedTuple

from phmc_jax._core import inputs as _inputs
from phmc_jax._core.trees import Numeric
from phmc_jax.likelihoods.counts import NegativeBinomial, Photons, Poisson
from phmc_jax.likelihoods.detectors import ReadNoise
from phmc_jax.likelihoods.families import Family, Gaussian, Kinked, StudentT
from phmc_jax.likelihoods.gamma import Gamma
from phmc_jax.likelihoods.likelihood import LOG_DISPERSION
from phmc_jax.models import responses
from phmc_jax.models.count_series import series_of_counts, series_of_successes
from phmc_jax.models.follow_up import survival_times
from phmc_jax.models.imaging import gaussian_model


class Entry(NamedTuple):
    """One line of the table. A model whose field is None does not offer the family.

    Attributes:
        options: The arguments of the models that this family takes. With "noise" it has a noise
            level, which the model fixes or samples. With "strata" a formula may hold ``Surv()``
            and ``strata()``.
        glm: ``glm(y, offset, weights, **options)`` reads the response, and returns a
            `responses.Response`. It gets those options that the user gave, other than "noise".
        inverse_problem: ``inverse_problem(**options)`` returns the `Family` whose predictor is the
            mean of the data. It gets neither "noise" nor "link". Without a noise level, the data
            are taken for photon counts.
        trend_filtering: ``trend_filtering(data, build, weight, **options)`` returns the `Model` of
            a series, as `imaging.gaussian_model` does.
        has_own_level: Whether something else takes the place of the intercept in `glm`, as
            cutpoints and a baseline hazard do.
    """

    options: tuple[str, ...]
    glm: Any = None
    inverse_problem: Any = None
    trend_filtering: Any = None
    has_own_level: bool = False


def _student_t(dof: Numeric = 5.0) -> Family:
    return StudentT(_inputs.positive_number(dof, "dof"))


def _asymmetric_laplace(quantile: float = 0.5) -> Family:
    """The errors whose predictor is this quantile of the response."""
    if _inputs.positive_number(quantile, "quantile") >= 1:
        raise ValueError(f"quantile must be below 1, such as 0.9, but got {quantile}.")
    return Kinked(float(quantile), 1 - float(quantile))


def _photons(read_noise: Numeric | None = None) -> Family:
    return Photons() if read_noise is None else ReadNoise(read_noise)


FAMILIES = {
    "gaussian": Entry(
        ("noise", "link"), partial(responses.real_numbers, Gaussian), Gaussian, gaussian_model
    ),
    "student_t": Entry(
        ("noise", "link", "dof"), partial(responses.real_numbers, _student_t), _student_t
    ),
    "laplace": Entry(("noise",), inverse_problem=partial(Kinked, 1.0, 1.0)),
    "quantile": Entry(("noise", "quantile"), partial(responses.real_numbers, _asymmetric_laplace)),
    "bernoulli": Entry(
        ("positive", "offset"),
        responses.two_labels,
        trend_filtering=partial(series_of_successes, trials=1.0),
    ),
    "binomial": Entry(
        ("trials", "positive", "offset"), responses.successes, trend_filtering=series_of_successes
    ),
    "multinomial": Entry((), responses.unordered_classes),
    "poisson": Entry(
        ("link", "read_noise", "offset"),
        partial(responses.whole_numbers, Poisson),
        _photons,
        partial(series_of_counts, Poisson),
    ),
    "negative_binomial": Entry(
        (), partial(responses.whole_numbers, NegativeBinomial, leaves={LOG_DISPERSION: 0.0})
    ),
    "gamma": Entry(("noise",), partial(responses.positive_numbers, Gamma)),
    "ordinal": Entry((), responses.ordered_classes, has_own_level=True),
    "cox": Entry(("ties", "strata"), survival_times, has_own_level=True),
}


def given(**options: Any) -> dict[str, Any]:
    """Those of the options that are not None."""
    return {name: value for name, value in options.items() if value is not None}


def family_named(name: str, model: str, **options: Any) -> Entry:
    """The entry of a family, if this model offers it and it takes each option that is given."""
    offered = {key: entry for key, entry in FAMILIES.items() if getattr(entry, model)}
    if name not in offered:
        raise ValueError(f"family must be one of {', '.join(offered)}, but got {name!r}.")
    for option in given(**options):
        if option not in offered[name].options:
            others = " or ".join(repr(key) for key in offered if option in offered[key].options)
            raise ValueError(
                f"The family {name!r} has no {'noise level' if option == 'noise' else option}. "
                f"Leave out {option}=, or choose {others}."
            )
    return offered[name]
