"""One file of a checkpoint: a tree of arrays as ``.npz``, with its structure as JSON."""

import collections
import contextlib
import json
import os
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from phmc_jax._core.trees import PyTree

FORMAT_VERSION = 9
PARTIAL = ".partial"
_PATIENCE = 60.0 if os.name == "nt" else 0.0  # seconds

T = TypeVar("T")


class CheckpointError(RuntimeError):
    """A checkpoint cannot be read, written or resumed. What was stored is left as it was.

    Example:
        >>> try:
        ...     phmc.load(directory / "missing")
        ... except CheckpointError as error:
        ...     print("no directory" in str(error))
        True
    """


def _describe(tree: PyTree, arrays: dict[str, Any]) -> Any:
    """The structure as JSON. Classes are not stored: their fields become a dict."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        arrays[name := f"array_{len(arrays)}"] = np.asarray(tree)
        return name
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_describe(child, arrays) for _, child in children]}

    def name_of(key: Any) -> Any:
        plain = getattr(key, "key", None)
        return plain if isinstance(plain, str | int) else jax.tree_util.keystr((key,), simple=True)

    return {"dict": [[name_of(path[0]), _describe(child, arrays)] for path, child in children]}


def _rebuild(description: Any, arrays: Any) -> PyTree:
    if description is None or isinstance(description, str):
        return description and arrays[description]
    ((kind, children),) = description.items()
    if kind == "dict":
        fields = {name: _rebuild(child, arrays) for name, child in children}
        # JAX sorts a plain dict, and the fields of a class must keep their order.
        return fields if list(fields) == sorted(fields) else collections.OrderedDict(fields)
    return {"list": list, "tuple": tuple}[kind](_rebuild(child, arrays) for child in children)


def as_stored(tree: PyTree) -> PyTree:
    """The structure that a tree has once it is written and read, with a name for each leaf."""
    names: dict[str, Any] = {}
    description = _describe(jax.tree.map(lambda _: 0, tree), names)
    return _rebuild(description, {name: name for name in names})


def restore(template: PyTree, stored: PyTree) -> PyTree:
    """Stored arrays, put back into the classes of the tree that they came from."""
    return jax.tree.unflatten(jax.tree.structure(template), jax.tree.leaves(stored))


def _patiently(action: Callable[[], T]) -> T:
    """Windows refuses to replace a file that a reader has open, and to open one in mid-rename."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            return action()
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.02)


def write(path: Path, notes: dict[str, Any], tree: PyTree) -> None:
    """Replace the file at once or not at all, even if the process or the machine dies."""
    arrays: dict[str, Any] = {}
    manifest = notes | {"format_version": FORMAT_VERSION, "tree": _describe(tree, arrays)}
    arrays["manifest"] = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
    partial = path.with_name(path.name + PARTIAL)
    try:
        with partial.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        _patiently(lambda: partial.replace(path))
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise CheckpointError(
            f"Could not write {path}: {error.strerror or error}. What was stored before is "
            "intact. Free some disk space or mend the permissions, then repeat the call."
        ) from error
    # The rename must reach the disk before a later file names this one. Not all systems can.
    with contextlib.suppress(OSError):
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def read(path: Path) -> tuple[dict[str, Any], PyTree]:
    """The notes and the tree. The zip format's checksums reveal any damage."""
    try:
        with (
            _patiently(lambda: path.open("rb")) as file,
            np.load(file, allow_pickle=False) as arrays,
        ):
            manifest = json.loads(arrays["manifest"].tobytes())
            if manifest["format_version"] > FORMAT_VERSION:
                raise CheckpointError(
                    f"{path} has format version {manifest['format_version']}, newer than the "
                    f"{FORMAT_VERSION} that this release reads. Upgrade phmc_jax."
                )
            return manifest, _rebuild(manifest["tree"], arrays)
    except (
        OSError,
        EOFError,
        ValueError,
        KeyError,
        TypeError,
        NotImplementedError,
        zipfile.BadZipFile,
    ) as error:
        raise CheckpointError(
            f"{path} is missing, truncated or damaged ({type(error).__name__}). Restore it from "
            "a copy, or start again with another checkpoint path."
        ) from error
