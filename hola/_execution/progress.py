"""A line on stderr that says what hola is doing, once that has taken over two seconds."""

import contextlib
import contextvars
import os
import sys
import threading
import time
from collections.abc import Iterator

from hola._execution.options import current

DELAY = 2.0  # seconds
_TICK = 0.25
_OFF = ("0", "off", "no", "false")
Activities = dict[int, list[str]]  # of one call, whose threads share them
_activities = contextvars.ContextVar[Activities | None]("activities", default=None)


def wanted() -> bool:
    """In a terminal or a notebook, unless it has been switched off or on."""
    if (chosen := current().progress) is not None:
        return chosen
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return watched and os.environ.get("HOLA_PROGRESS", "").lower() not in _OFF


def doing(activity: str) -> contextlib.AbstractContextManager[list[str]]:
    """Name the work inside. The text can be updated, through the list of one that this gives."""
    is_seen = _activities.get() is not None or wanted()
    return _shown([activity]) if is_seen else contextlib.nullcontext([activity])


@contextlib.contextmanager
def _shown(text: list[str]) -> Iterator[list[str]]:
    with contextlib.ExitStack() as stack:
        if (activities := _activities.get()) is not None:
            activities[id(text)] = text
            stack.callback(activities.pop, id(text))
        else:
            activities, done = {id(text): text}, threading.Event()
            line = threading.Thread(target=_show, args=(activities, done), daemon=True)
            stack.callback(_activities.reset, _activities.set(activities))
            line.start()
            stack.callback(line.join)
            stack.callback(done.set)
        yield text


def _show(activities: Activities, done: threading.Event) -> None:
    """The latest of them, until the call is done."""
    began = time.monotonic()
    if done.wait(DELAY):
        return
    from tqdm import tqdm

    with tqdm(bar_format="hola: {desc}", leave=False) as line:
        while not done.is_set():
            (latest,) = [*activities.values()][-1]
            line.set_description_str(f"{latest}, {time.monotonic() - began:.0f} s")
            done.wait(_TICK)
