"""Plots of images and their uncertainty."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from phmc_jax._core.trees import Numeric, PyTree, named_leaves
from phmc_jax.diagnostics.plots import subplots

_MISSING = "#3b75af"  # the colour of a missing pixel
# Complex data whose peak is this many times their median, and which have gaps, are k-space.
_SPECTRUM_RANGE = 30


def image_name(tree: PyTree, leaf: str | None) -> str:
    """The name of the leaf to show: by default a complex image's modulus, or the largest image."""
    images = {name: np.size(v) for name, v in named_leaves(tree).items() if np.ndim(v) > 1}
    if leaf is None and images:
        leaf = max(images, key=lambda name: (images[name], name == "magnitude"))
    if leaf is None or leaf not in images:
        raise ValueError(
            "This needs a leaf that is a grey or an RGB image"
            + (f". Pass leaf= one of {list(images)}." if images else ", and the result has none.")
        )
    return leaf


def _sliced_lengths(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The lengths of the leading axes that make an array more than one grey or RGB picture."""
    has_channels = shape[-1:] in ((1,), (3,))
    return shape[: max(len(shape) - 2 - has_channels, 0)]


def _flattened(image: np.ndarray) -> np.ndarray:
    """A grey or an RGB picture: of a volume or of a stack of coils, the middle slice."""
    return image[tuple(length // 2 for length in _sliced_lengths(image.shape))]


def _titled(title: str, image: Any) -> str:
    """The title, and which slice `_flattened` shows, counted from zero."""
    slices = ", ".join(f"{n // 2} of 0–{n - 1}" for n in _sliced_lengths(np.shape(image)))
    return f"{title}\nslice {slices}" if slices else title


def _leaf_of(tree: PyTree, leaf: str | None) -> np.ndarray:
    return np.asarray(named_leaves(tree)[image_name(tree, leaf)], float)


def _picture(values: Any) -> np.ndarray:
    """A real picture, with NaN where it is missing. k-space is shown by its log modulus."""
    image = np.ma.asarray(values)
    if np.iscomplexobj(image):
        image = np.ma.abs(image)
        if (
            image.max() > _SPECTRUM_RANGE * np.ma.median(image[image > 0])
            and np.mean(image == 0) > 0.05
        ):
            image = np.ma.log(image)
    return _flattened(np.ma.filled(image.astype(float), np.nan))


def _mode_picture(mode: PyTree, result: Any, leaf: str | None) -> np.ndarray:
    """The image in a position. That holds a complex image as two parts, unlike a draw."""
    name = image_name(result.mean, leaf)
    names = named_leaves(mode)
    if name in names or "magnitude" not in named_leaves(result.mean):
        return _leaf_of(mode, name if name in names else None)
    real, imag = names["x"]
    return {"real": real, "imag": imag}.get(name, np.hypot(real, imag))


def _interval_width(result: Any, prob: float, leaf: str | None) -> np.ndarray:
    lower, upper = (_flattened(_leaf_of(end, leaf)) for end in result.interval(prob))
    return np.atleast_3d(upper - lower).mean(-1)


def _are_comparable(image: np.ndarray, other: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether both have this shape and similar ranges. Data may well be in other units."""
    if image is other or not image.shape[:2] == other.shape[:2] == shape:
        return image is other
    lows, highs = np.transpose([np.nanquantile(each, [0.01, 0.99]) for each in (image, other)])
    return bool(np.min(highs - lows) >= (highs.max() - lows.min()) / 3)


def _panel(images: Mapping[str, Any], shape: tuple[int, ...], last_title: str) -> tuple[Any, Any]:
    """A figure of the images that are not None, and empty axes for the caller at its right.

    Images that are comparable share a grey scale.
    """
    shown = {_titled(title, x): _picture(x) for title, x in images.items() if x is not None}
    figure, axes = subplots(len(shown) + 1, 2.9, 3, squeeze=False)
    for ax, title in zip(axes[0], [*shown, last_title], strict=True):
        ax.set(title=title, xticks=[], yticks=[], facecolor=_MISSING)
    for ax, image in zip(axes[0], shown.values(), strict=False):
        group = [other for other in shown.values() if _are_comparable(image, other, shape)]
        ends = np.array([np.nanquantile(other, [0.01, 0.99]) for other in group])
        scaled = np.clip((np.atleast_2d(image) - ends.min()) / (np.ptp(ends) or 1), 0, 1)
        colours = np.broadcast_to(np.atleast_3d(scaled), (*scaled.shape[:2], 3))
        ax.imshow(np.dstack([np.nan_to_num(colours), np.isfinite(colours).all(-1)]))
        ax.set_aspect(scaled.shape[1] * shape[0] / (scaled.shape[0] * shape[1]))
    return figure, axes[0, -1]


def plot_image_panel(
    result: Any,
    *,
    truth: Numeric | None = None,
    observed: Numeric | None = None,
    mode: PyTree = None,
    prob: float = 0.95,
    leaf: str | None = None,
) -> Any:
    """The truth, the observation, the MAP, and in white the 5% widest credible intervals.

    Args:
        result: Of a grey, an RGB or a complex image, or of a volume, whose middle slice is shown.
        truth, observed: Images to show beside it, if given. Missing pixels are blue, and data of
            another shape get a grey scale of their own.
        mode: The position from `find_map`, if it is to be shown.
        prob: The probability of each interval.
        leaf: The name of the image in a result with several; by default, the largest.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = plot_image_panel(phmc.sample(key, target, jnp.zeros((2, 2))), truth=np.eye(2))
    """
    width = _interval_width(result, prob, leaf)
    images = {
        "truth": truth,
        "observed": observed,
        "MAP": None if mode is None else _mode_picture(mode, result, leaf),
    }
    title = _titled("5% widest intervals", _leaf_of(result.mean, leaf))
    figure, ax = _panel(images, width.shape, title)
    ax.imshow(width >= np.nanquantile(width, 0.95), cmap="gray", vmin=0, vmax=1)
    return figure


def plot_uncertainty(
    result: Any,
    *,
    truth: Numeric | None = None,
    observed: Numeric | None = None,
    prob: float = 0.95,
    leaf: str | None = None,
) -> Any:
    """The truth, the observation, the posterior mean, and the width of each credible interval.

    Args:
        result, truth, observed, prob, leaf: As in `plot_image_panel`.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = plot_uncertainty(phmc.sample(key, target, jnp.zeros((2, 2))))
    """
    mean = _leaf_of(result.mean, leaf)
    images = {"truth": truth, "observed": observed, "posterior mean": mean}
    width = _interval_width(result, prob, leaf)
    figure, ax = _panel(images, width.shape, _titled(f"{100 * prob:g}% interval width", mean))
    figure.colorbar(ax.imshow(width, cmap="magma"), ax=ax, shrink=0.8)
    return figure


def plot_scales(result: Any, *, leaf: str | None = None) -> Any:
    """The sd of the image's mean over blocks of 1, 2, 4 and 8 pixels a side.

    Args:
        result, leaf: As in `plot_image_panel`.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = plot_scales(phmc.sample(key, target, jnp.zeros((5, 5))))
    """
    scales = list(result.block_sd(leaf=leaf).items())[:4]
    figure, axes = subplots(len(scales), 3.1, 2.8, squeeze=False)
    for ax, (side, sd) in zip(axes[0], scales, strict=True):
        picture = ax.imshow(np.atleast_3d(_flattened(sd)).mean(-1), cmap="magma")
        ax.set(title=_titled(f"sd of {side}×{side} means", sd), xticks=[], yticks=[])
        figure.colorbar(picture, ax=ax, shrink=0.7)
    return figure
