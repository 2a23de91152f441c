"""Compiled kernels on disk. Any fault in the cache costs a compilation and nothing else."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
from pathlib import Path

import jax

from hola._base.files import write_whole
from hola._execution.options import current
from hola._execution.packing import Packing
from hola._internals import runtime

_MAX_BYTES = 500 * 2**20
_SUFFIX = ".kernel"
_OFF = ("0", "off", "no", "false")
_distrusted: set[str] = set()


def folder() -> Path | None:
    chosen = current().cache
    if chosen is False or (chosen is None and os.environ.get("HOLA_CACHE", "").lower() in _OFF):
        return None
    if chosen is not None and chosen is not True:
        return Path(chosen)
    if moved := os.environ.get("HOLA_CACHE_DIR"):
        return Path(moved)
    import platformdirs

    return platformdirs.user_cache_path("hola")


@functools.cache
def _machine() -> str:
    """Machine code suits one processor only, and a home folder may be shared by several."""
    features = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = *runtime.versions(), platform.python_version()
    return repr((versions, platform.machine(), features, os.environ.get("XLA_FLAGS")))


def _read_sources() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].glob("**/*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


_AT_IMPORT = _read_sources()


def source_stamp() -> str | None:
    """A hash of all of hola's source; None once the files differ from what was imported."""
    return _AT_IMPORT if _read_sources() == _AT_IMPORT else None


def name(description: str, devices: tuple[jax.Device, ...]) -> str:
    where = [(d.device_kind, d.id, d.client.platform_version) for d in devices]
    return hashlib.sha256(f"{_machine()}{where}{description}".encode()).hexdigest()


def load(name: str, devices: tuple[jax.Device, ...]) -> tuple[jax.stages.Compiled, Packing] | None:
    """The executable stored under `name`, with the packing of its results."""
    if (root := folder()) is None or name in _distrusted:
        return None
    try:
        path = root / (name + _SUFFIX)
        content = path.read_bytes()
        if _checksum(name, content[32:]) != content[:32]:
            return None
        code, note = pickle.loads(content[32:])
        executable = runtime.from_bytes(code, devices)
    except Exception:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return executable, note


def store(name: str, executable: jax.stages.Compiled, note: Packing) -> None:
    if (root := folder()) is None:
        return
    with contextlib.suppress(Exception):
        content = pickle.dumps((runtime.as_bytes(executable), note))
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_whole(root / (name + _SUFFIX), _checksum(name, content) + content)
        _prune(root)


def distrust(name: str) -> None:
    """It was loaded, and could not run. It is then compiled again, and replaced if that can be."""
    _distrusted.add(name)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _prune(root: Path) -> None:
    """Drop the kernels that were used longest ago, once the folder is over its size."""
    files = [(path.stat(), path) for path in root.glob("*" + _SUFFIX)]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > _MAX_BYTES:
            path.unlink(missing_ok=True)
