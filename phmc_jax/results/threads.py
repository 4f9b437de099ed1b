"""Work on many entries, a block at a time."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

_FEWEST_THREADED = 2**16
_MAX_THREADS = 8


def slices(count: int, length: int) -> Iterator[slice]:
    """Consecutive blocks that cover ``count`` entries."""
    return (slice(start, start + length) for start in range(0, count, length))


def by_block(work: Callable[[slice], None], count: int, length: int) -> None:
    """A block stays in cache through all its passes, and NumPy frees the other cores."""
    if count < _FEWEST_THREADED:
        for block in slices(count, length):
            work(block)
        return
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS)) as pool:
        list(pool.map(work, slices(count, length)))
