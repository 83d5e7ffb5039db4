"""Showing that a long step is under way."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from tqdm import tqdm

# A log or a pipe hears of a step once it has taken so many seconds, and again at each doubling.
_SECONDS_BEFORE_LOGGING = 10.0
_SECONDS_PER_TICK = 0.5


@contextlib.contextmanager
def step(description: str, *, is_announced: bool = False) -> Iterator[None]:
    """
    Show a step on the standard error while it runs: in a terminal as one line with a clock.

    :param is_announced: whether to say so at once, and leave that line standing.
    """
    if is_announced:
        print(f"{description}.", file=sys.stderr, flush=True)
    began = time.monotonic()
    has_ended = threading.Event()
    label = "Working" if is_announced else description
    clock = tqdm(desc=label, bar_format="{desc} [{elapsed}]", leave=False, disable=None)

    def tick() -> None:
        # An announced step has had its first line.
        due = _SECONDS_BEFORE_LOGGING * (4 if is_announced else 1)
        while not has_ended.wait(_SECONDS_PER_TICK):
            seconds = time.monotonic() - began
            if not clock.disable:
                clock.refresh()
            elif seconds >= due:
                print(f"{description}: {seconds:.0f} s so far.", file=sys.stderr, flush=True)
                due *= 2

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        has_ended.set()
        ticker.join()
        clock.close()
