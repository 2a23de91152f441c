"""hola's own models, which are known to have independent units and sound draws."""

import sys

from hola._declaration.specification import Specification


def bundled_name(model: Specification) -> str | None:
    """The module that `model` comes from, if it is one of hola's own."""
    model = vars(model).get("_original", model)
    # A model that exists has been imported, so no module need be imported to look for it.
    for name in getattr(sys.modules.get("hola.models"), "__all__", ()):
        if getattr(sys.modules.get(f"hola.models.{name}"), "model", None) is model:
            return f"hola.models.{name}"
    return None


def vouch_for(model: Specification) -> None:
    """Mark a model that hola has built itself, as it does from a formula."""
    vars(model)["_ours"] = True


def is_ours(model: Specification) -> bool:
    return "_ours" in vars(vars(model).get("_original", model)) or bundled_name(model) is not None
