"""Files are written whole or not at all."""

import os
from pathlib import Path

from hola._base.errors import HolaError


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside `path`, then move into place; an old file survives any failure."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{os.urandom(8).hex()}.part")
    try:
        if Path(path).exists() and not Path(path).is_file():  # a pipe or a device
            Path(path).write_bytes(content)
            return
        try:
            draft.write_bytes(content)
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise HolaError(f"Cannot write {os.fspath(path)}: {error.strerror}.") from None
