"""Example data."""

from importlib import resources
from typing import TYPE_CHECKING

import numpy as np

from phmc_jax._core import inputs as _inputs

if TYPE_CHECKING:
    import pandas as pd


def pima() -> tuple["pd.DataFrame", "pd.Series"]:
    """Seven measurements of 200 Pima women, and whether each has diabetes ("Yes" or "No").

    This is ``Pima.tr`` of R's MASS package (Venables and Ripley). The US National Institute of
    Diabetes and Digestive and Kidney Diseases collected the data (Smith et al., 1988).

    Returns:
        A data frame of the measurements, and a series of the labels.

    Example:
        >>> pima()[0].shape
        (200, 7)
    """
    import pandas as pd

    with resources.files(__package__).joinpath("data/pima_tr.csv").open() as file:
        table = pd.read_csv(file)
    return table.drop(columns="type"), table["type"]


def checkerboard(
    size: int = 64, *, noise: float = 0.1, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """A board of 8×8 squares and rank two, and the same with Gaussian noise of sd ``noise``.

    Dark squares are 0. Light ones are 1 in the left half and 0.5 in the right.

    Args:
        size: The pixels along each side.
        noise: The standard deviation of the noise.
        seed: The seed of the noise.

    Returns:
        The truth and the observation, each of shape (size, size).

    Example:
        >>> int(np.linalg.matrix_rank(checkerboard()[0]))
        2
    """
    square = np.arange(_inputs.count(size, "size", 8)) * 8 // size
    truth = (square[:, None] + square) % 2 * np.where(square < 4, 1.0, 0.5)
    sd = np.asarray(_inputs.non_negative(noise, "noise"))
    return truth, truth + sd * np.random.default_rng(seed).normal(size=truth.shape)
