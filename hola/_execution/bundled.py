"""The models that come with hola, which are known to have independent units and sound draws."""

import sys

from hola._declaration.specification import Specification


def bundled_name(model: Specification) -> str | None:
    """The module that `model` comes from, if it is one of hola's own."""
    model = vars(model).get("_original", model)
    home = getattr(model.distribution or model.loglik, "__module__", None) or ""
    ours = (
        home.startswith("hola.models.") and getattr(sys.modules.get(home), "model", None) is model
    )
    return home if ours else None
