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
_line: contextvars.ContextVar["_Line | None"] = contextvars.ContextVar("line", default=None)


def wanted() -> bool:
    """In a terminal or a notebook, unless it has been switched off or on."""
    if (chosen := current().progress) is not None:
        return chosen
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return watched and os.environ.get("HOLA_PROGRESS", "").lower() not in _OFF


class _Line:
    """One call's activities. Its threads share them, and the latest is shown."""

    def __init__(self) -> None:
        self.began, self.width = time.monotonic(), 0
        self.activities: list[list[str]] = []

    def show(self, text: str) -> None:
        with contextlib.suppress(OSError, ValueError):
            sys.stderr.write("\r" + text.ljust(self.width) + "\r" * (not text))
            sys.stderr.flush()
        self.width = len(text)

    def tick(self) -> None:
        seconds, latest = time.monotonic() - self.began, self.activities[-1:]
        if seconds > DELAY:
            self.show(f"hola: {latest[0][0] if latest else 'computing'}, {seconds:.0f} s")


_shown: list[_Line] = []  # only the first is on the screen
_lock = threading.Lock()
_busy = threading.Event()


def _keep_ticking() -> None:
    while _busy.wait():
        time.sleep(_TICK)
        with _lock:
            if _shown:
                _shown[0].tick()
            else:
                _busy.clear()


_ticker = threading.Thread(target=_keep_ticking, name="hola-progress", daemon=True)


@contextlib.contextmanager
def doing(activity: str) -> Iterator[list[str]]:
    """Name the work inside. The text can be updated, through the list of one that this gives."""
    text, line = [activity], _line.get()
    if line is None and not wanted():
        yield text
        return
    outermost, line = line is None, line or _Line()
    token = _line.set(line)
    with _lock:
        line.activities.append(text)
        if outermost:
            _shown.append(line)
            _busy.set()
            if _ticker.ident is None:
                _ticker.start()
    try:
        yield text
    finally:
        _line.reset(token)
        with _lock:
            line.activities[:] = [other for other in line.activities if other is not text]
            if outermost:
                _shown.remove(line)
                if line.width:
                    line.show("")
