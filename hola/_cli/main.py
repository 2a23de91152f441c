"""The entry point: run a command, and turn what goes wrong into a message and an exit status."""

import contextlib
import gc
import io
import os
import shlex
import signal
import sys
from collections.abc import Sequence
from types import FrameType

from hola._base.errors import HolaError, collect_warnings
from hola._cli.arguments import parser
from hola._cli.grouped import as_analysis

_INTERRUPTED = 130


def command() -> int:
    """`main` as a whole process. Collecting JAX's objects, at exit above all, is time lost."""
    gc.disable()  # until the imports are over
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave)
    try:
        status = main()
    finally:
        gc.freeze()
    # A compilation in another thread would hold up the exit, or crash it.
    if status == _INTERRUPTED:
        os._exit(status)
    return status


def _leave(number: int, frame: FrameType | None) -> None:
    """Ctrl-C during the imports. An exception inside a compiled module's import can crash it."""
    os.write(2, b"hola: interrupted\n")
    os._exit(_INTERRUPTED)


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    options.call = shlex.join(["hola", *(sys.argv[1:] if arguments is None else arguments)])
    from hola._base.display import printable
    from hola._execution.progress import doing  # these import JAX, which --help need not wait for

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console that lacks τ must not lose the result
            stream.reconfigure(errors="backslashreplace")
    try:
        with collect_warnings() as warnings:
            options = (options.command == "fit" and as_analysis(options)) or options
            if options.command == "fit":
                from hola._cli.fit import run
            elif options.command == "regress":
                from hola._cli.regress import run
            elif options.command == "screen":
                from hola._cli.screen import run
            else:
                from hola._cli.meta import run
            gc.freeze()
            gc.enable()
            if signal.getsignal(signal.SIGINT) is _leave:
                signal.signal(signal.SIGINT, signal.default_int_handler)
            with doing("computing"):
                text = run(options)
            print(text, flush=True)
        for warning in dict.fromkeys(warnings):
            print(f"hola: warning: {printable(warning)}", file=sys.stderr)
    except HolaError as error:
        first, *commands = str(error).split("\n  hola ")
        lines = [f"hola: error: {printable(first)}", *(f"  hola {printable(c)}" for c in commands)]
        print(*lines, sep="\n", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("hola: interrupted", file=sys.stderr, flush=True)
        return _INTERRUPTED
    except BrokenPipeError:
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
