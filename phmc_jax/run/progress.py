"""The progress bar, and Ctrl-C."""

import signal
import sys
import threading
from types import FrameType
from typing import Any, Self

from tqdm import tqdm


class Progress:
    """A bar for one phase. It shows in a terminal or a notebook, and never in a log."""

    def __init__(self, phase: str, done: int, total: int, wanted: bool) -> None:
        stream_type = type(sys.stderr).__module__
        interactive = stream_type.startswith("ipykernel") or sys.stderr.isatty()
        hidden = not (wanted and interactive) or done >= total
        self.bar = tqdm(desc=phase, initial=done, total=total, disable=hidden, smoothing=0.1)
        self.divergent = 0
        self.acceptance: float | None = None

    def report(self, count: int, acceptance: float, divergent: int) -> None:
        """Count some iterations, with their mean acceptance rate and their divergences."""
        self.divergent += divergent
        memory = 0.95**count
        previous = acceptance if self.acceptance is None else self.acceptance
        self.acceptance = memory * previous + (1 - memory) * acceptance
        text = f"acceptance {self.acceptance:.2f}, {self.divergent} divergent"
        self.bar.set_postfix_str(text, refresh=False)
        self.bar.update(count)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.bar.close()


class Interruption:
    """Holds a first Ctrl-C back until the run is in a state to keep. A second one goes through."""

    def __init__(self) -> None:
        self.requested = False
        self._active = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self.requested:
            raise KeyboardInterrupt
        self.requested = True

    def __enter__(self) -> Self:
        if self._active:
            signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, *_: Any) -> None:
        if self._active:
            signal.signal(signal.SIGINT, signal.default_int_handler)
