"""Ready-made models. Each module defines `model`, through hola's public interface alone."""

import importlib
import pkgutil
from types import ModuleType

__all__ = [module.name for module in pkgutil.iter_modules(__path__) if module.name[0] != "_"]


def __getattr__(name: str) -> ModuleType:
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"hola.models has no model {name!r}: choose from {', '.join(__all__)}")
