"""`hola fit` for the models of grouped data, which have analyses of their own."""

import argparse

from hola._base.errors import HolaError

_FAMILIES = {
    "linear_mixed": "normal",
    "logistic_mixed": "binomial",
    "logistic_regression": "binomial",
    "poisson_mixed": "poisson",
    "poisson_regression": "poisson",
}
_TABLES = {"hypergeometric_normal": "hypergeometric", "bivariate_binomial": "diagnostic"}
_COMMANDS = {
    "multilevel": "hola meta FILE --cluster COLUMN",
    "multivariate": "hola meta FILE --cluster COLUMN --outcome COLUMN",
    "network": "hola network FILE",
}
_OWN_FLAGS = ("methods", "replicates", "plot", "plot_kind", "report")


def as_analysis(options: argparse.Namespace) -> argparse.Namespace | None:
    """The options for `meta.run`, or None if this is an ordinary fit."""
    name, random = options.model, "|" in (options.formula or "")
    if name in _COMMANDS:
        raise HolaError(f"The model {name} has a command of its own:\n  {_COMMANDS[name]}")
    if name in _TABLES:
        changes: dict[str, object] = {"command": _TABLES[name]}
    elif name in _FAMILIES and (random or name.endswith("mixed")):
        changes = {"command": "mixed", "family": _FAMILIES[name], "formula": options.formula or ""}
    elif random and not name.endswith(".py"):
        raise HolaError(
            "A formula with a random term needs linear_mixed, logistic_mixed or poisson_mixed."
        )
    elif flag := next((flag for flag in _OWN_FLAGS if vars(options)[flag]), None):
        raise HolaError(f"--{flag.replace('_', '-')} does not apply to the model {name}.")
    else:
        return None
    entries = dict(options.entry)
    changes["n"] = entries.pop("n", None) or entries.pop("exposure", None)
    if entries or options.draws or len(options.term or ()) > 1 or options.estimator == "median":
        raise HolaError(
            f"The model {name} takes one --term, no --entry but n, no --draws, and no median fit."
        )
    changes["term"] = options.term and options.term[0]
    changes["methods"] = options.methods or (options.method and [options.method])
    if options.estimator == "mean" and not changes["methods"]:
        changes["methods"] = ["reml", "reml_t"]
    return argparse.Namespace(**vars(options) | changes)
