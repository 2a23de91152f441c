"""Fair timings on a machine whose speed drifts: rivals take turns, and the median counts."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hola import Array

Timer = Callable[[], float]


def timed(work: Callable[[], Any], per: int = 1, calls: int = 1) -> Timer:
    def timer() -> float:
        began = time.perf_counter()
        for _ in range(calls):
            work()
        return (time.perf_counter() - began) / (per * calls)

    return timer


def in_turns(*timers: Timer, rounds: int = 7, warm_up: bool = True) -> list[float]:
    """The median seconds of each, after one round that pays for compilation."""
    times = [[timer() for timer in timers] for _ in range(rounds + warm_up)]
    return np.median(times[-rounds:], axis=0).tolist()


def process(*arguments: str, **environment: str) -> str:
    command = [sys.executable, *arguments]
    environment["PYTHONDONTWRITEBYTECODE"] = ""  # an installed hola has its bytecode, as JAX does
    return subprocess.run(
        command, env=os.environ | environment, check=True, capture_output=True, text=True
    ).stdout


def peak_so_far() -> float:
    """Of this process's resident memory, in MB. Linux only."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def peak_megabytes(code: str) -> float:
    """The peak resident memory of a new process that runs `code` with no cache. Linux only."""
    report = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return int(process("-c", code + report, HOLA_CACHE="off").split()[-1]) / 1024


@contextlib.contextmanager
def r_peers(tables: Mapping[str, Array]) -> Iterator[Callable[[str], Timer]]:
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            np.savetxt(Path(folder, name), table)
        command = ["Rscript", str(Path(__file__).with_name("peers.R")), folder]
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as server:

            def ask(task: str) -> float:
                assert server.stdin and server.stdout
                print(task, file=server.stdin, flush=True)
                return float(server.stdout.readline())

            yield lambda task: lambda: ask(task)
