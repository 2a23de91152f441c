"""hola's own models, which are known to have independent units and sound draws."""

import sys
import weakref

from hola._declaration.specification import Specification

_ours: weakref.WeakKeyDictionary[Specification, bool] = weakref.WeakKeyDictionary()


def _original(model: Specification) -> Specification:
    """A frozen model stands for the one that it was made from."""
    return vars(model).get("_original", model)


def bundled_name(model: Specification) -> str | None:
    """The module that `model` comes from, if it is one of hola's own."""
    # A model that exists has been imported, so no module need be imported to look for it.
    for name in getattr(sys.modules.get("hola.models"), "__all__", ()):
        if getattr(sys.modules.get(f"hola.models.{name}"), "model", None) is _original(model):
            return f"hola.models.{name}"
    return None


def vouch_for(model: Specification) -> None:
    """Mark a model that hola has built itself, as it does from a formula."""
    _ours[model] = True


def is_ours(model: Specification) -> bool:
    if (known := _ours.get(model := _original(model))) is None:
        known = _ours[model] = bundled_name(model) is not None
    return known
