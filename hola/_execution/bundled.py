"""The models that come with hola, whose kernels can be found on disk without tracing them."""

import hashlib
import importlib.util
import sys
from pathlib import Path
from typing import Any

from hola._declaration.specification import Specification


def bundled_name(model: Specification) -> str | None:
    """The module that `model` comes from, if it is one of hola's own."""
    home = getattr(model.distribution or model.loglik, "__module__", None) or ""
    ours = (
        home.startswith("hola.models.") and getattr(sys.modules.get(home), "model", None) is model
    )
    return home if ours else None


def _read_sources() -> str:
    models: Any = importlib.util.find_spec("hola.models")
    roots = [Path(__file__).parents[1], *models.submodule_search_locations]
    digest = hashlib.sha256()
    for root in roots:
        for path in sorted(Path(root).glob("**/*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


_AT_IMPORT = _read_sources()


def source_stamp() -> str | None:
    """A hash of all of hola's source; None once the files differ from what was imported."""
    return _AT_IMPORT if _read_sources() == _AT_IMPORT else None
