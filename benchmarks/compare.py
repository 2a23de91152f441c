"""The working tree against the last release, or any commit, by turns. It fails past 1.2 times."""

import argparse
import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import analysis
from benchmarks.rival import DATA, WORKLOADS
from benchmarks.timing import Timer, in_turns, timed

ROOT = Path(__file__).parents[1]
LAST_RELEASE = "96906f9"  # 0.4.0
LIMIT = 1.2
CLUSTERED = ["-m", "hola", "meta", str(DATA / "konstantopoulos2011.csv"), "--cluster", "district"]
# The arguments of each whole process, and whether it may use the kernels of an earlier one.
PROCESSES = {
    "first answer of hola meta": (["-m", "hola", "meta", "example:diuretics"], False),
    "first answer of a model of one's own": (
        [str(ROOT / "examples" / "robust_regression.py")],
        False,
    ),
    "hola meta, cached": (["-m", "hola", "meta", "example:diuretics"], True),
    "hola meta --cluster, cached": (CLUSTERED, True),
} | {
    f"a whole analysis of {name}, cached": ([analysis.__file__, *analysis.ANALYSES[name]], True)
    for name in ("esoph", "wine", "Orthodont")
}


class Version:
    """One installation of hola, with a cache of its own."""

    def __init__(self, source: Path, folder: Path) -> None:
        self.folder = folder
        install = ["-m", "pip", "install", "-q", "--no-deps", "--target", str(folder), str(source)]
        subprocess.run([sys.executable, *install], check=True, capture_output=True)
        self.environment = os.environ | {
            "PYTHONPATH": str(folder),
            "HOLA_CACHE_DIR": str(folder / "kernels"),
            "HOLA_CACHE": "on",
        }

    def process(self, arguments: list[str], cached: bool) -> Timer:
        environment = self.environment | ({} if cached else {"HOLA_CACHE": "off"})
        command = [sys.executable, *arguments]
        return timed(
            lambda: subprocess.run(
                command, env=environment, cwd=self.folder, check=True, capture_output=True
            )
        )

    @contextlib.contextmanager
    def server(self) -> Iterator["subprocess.Popen[str]"]:
        command = [sys.executable, str(Path(__file__).with_name("rival.py"))]
        with subprocess.Popen(
            command, env=self.environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as server:
            assert server.stdout and Path(server.stdout.readline().strip()).parent == self.folder
            yield server


def asking(server: "subprocess.Popen[str]", name: str) -> Timer:
    def ask() -> float:
        assert server.stdin and server.stdout
        print(name, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    return ask


def sources(commit: str, folder: Path) -> tuple[Path, Path]:
    """Copies of that commit and of the working tree, so that building leaves nothing behind."""
    then, now = folder / "then", folder / "now"
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True)
    (folder / "then.tar").write_bytes(archive.stdout)
    shutil.unpack_archive(folder / "then.tar", then)
    shutil.copytree(ROOT, now, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info"))
    return then, now


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default=LAST_RELEASE, metavar="COMMIT")
    options, ratios = parser.parse_args(), []

    def report(name: str, then: float, now: float) -> None:
        ratios.append(now / then)
        mark = "  too slow" * (now > LIMIT * then)
        print(f"{name:60}{then:9.3f}{now:9.3f}{now / then:7.2f}{mark}", flush=True)

    print(f"{'seconds':60}{options.against[:8]:>9}{'now':>9}{'ratio':>7}")
    with tempfile.TemporaryDirectory() as folder:
        trees = sources(options.against, Path(folder))
        old, new = (Version(tree, tree.with_suffix(".installed")) for tree in trees)
        with old.server() as first, new.server() as second:
            for name in WORKLOADS:
                report(name, *in_turns(asking(first, name), asking(second, name), rounds=5))
        for name, (arguments, cached) in PROCESSES.items():
            timers = (version.process(arguments, cached) for version in (old, new))
            report(name, *in_turns(*timers, rounds=3, warm_up=cached))
    print(f"The worst ratio is {max(ratios):.2f}, and the limit is {LIMIT}.")
    sys.exit(max(ratios) > LIMIT)


if __name__ == "__main__":
    main()
