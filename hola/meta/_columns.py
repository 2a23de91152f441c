"""Which column is what: the names that other software and people use, and each role's rule."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hola._errors import HolaError, check_choice, quoted
from hola._tables.table import Table
from hola._types import Array

_LOGGED = " ".join(f"{log}{r}" for log in ("log", "ln") for r in ("or", "rr", "hr", "irr"))
ALIASES = {
    role: names.split()
    for role, names in {
        "effect": "y yi TE effect effect_size es estimate effect_estimate GIV_mean md smd "
        + _LOGGED,
        "variance": "v vi var variance sigma2",
        "se": "se sei seTE stderr std_err std_error standard_error GIV_SE "
        + " ".join("se" + name for name in _LOGGED.split()),
        "weight": "wi",
        "ratio": "OR RR HR IRR ratio odds_ratio risk_ratio relative_risk hazard_ratio rate_ratio",
        "lower": "lower L95 lcl lci lb ll low lower95 "
        "lower_ci ci_lower ci_low ci_lb ci_start lower_limit",
        "upper": "upper U95 ucl uci ub ul high upper95 "
        "upper_ci ci_upper ci_high ci_ub ci_end upper_limit",
        "events_treated": "events_treated ai x1i event.e events_1 experimental_cases tpos",
        "nonevents_treated": "nonevents_treated bi tneg",
        "n_treated": "n_treated n1i n.e total_1 experimental_n n1",
        "time_treated": "time_treated t1i time.e",
        "mean_treated": "mean_treated m1i mean.e mean_1 experimental_mean m1",
        "sd_treated": "sd_treated sd1i sd.e sd_1 experimental_sd",
        "events_control": "events_control ci x2i event.c events_2 control_cases cpos",
        "nonevents_control": "nonevents_control di cneg",
        "n_control": "n_control n2i n.c total_2 control_n n2",
        "time_control": "time_control t2i time.c",
        "mean_control": "mean_control m2i mean.c mean_2 control_mean m2",
        "sd_control": "sd_control sd2i sd.c sd_2 control_sd",
        "events": "events event xi",
        "time": "time ti person_time person_years",
        "correlation": "correlation ri cor r",
        "n": "n ni",
        "eta": "eta.obs eta",
        "xi": "xi.obs xi",
        "var_eta": "var.eta",
        "var_xi": "var.xi",
        "cov": "cov.etaxi cov.etaxi.1 cov.xieta cov",
        "label": "study studlab slab label name study_name author trial study_id id",
    }.items()
}
_POSITIVE = ("variance", "var_eta", "var_xi", "se", "weight", "ratio", "time", "sd", "n")
_NOUNS = {"se": "standard error", "sd": "standard deviation", "n": "sample size", "var": "variance"}


@dataclasses.dataclass(frozen=True)
class Columns:
    """A table, and the columns that its user named for some roles."""

    table: Table
    given: Mapping[str, str]
    ignored: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        for role, name in self.given.items():
            check_choice("column role", role, ALIASES)
            self.table.named(name)

    def has(self, role: str) -> bool:
        if role in self.given:
            return True
        return role not in self.ignored and any(map(self._free, ALIASES[role]))

    def _free(self, alias: str) -> bool:
        found = self.table.matching(alias)
        return bool(found) and found[0] not in map(self.table.named, self.given.values())

    def name(self, role: str) -> str:
        if role in self.given:
            return self.table.named(self.given[role])
        free = [alias for alias in ALIASES[role] if self._free(alias)]
        return str(self.table.find(*(free[:1] if role == "label" else free)))

    def first_layout(self, layouts: Iterable[Sequence[str]]) -> Sequence[str] | None:
        """The first set of roles that the table has, among those that hold every role named."""
        named = self.given.keys() - {"label"}
        return next(
            (roles for roles in layouts if named <= set(roles) and all(map(self.has, roles))), None
        )

    def values(self, role: str) -> Array:
        """The role's numbers, checked; NaN where missing."""
        name, kind = self.name(role), role.removesuffix("_treated").removesuffix("_control")
        whole = kind in ("events", "nonevents", "n")
        values = self.table.numbers(name, whole)
        if kind in _POSITIVE:
            noun = _NOUNS.get(kind.partition("_")[0], kind)
            self.table.require(~(values <= 0), name, f"a {noun} must be positive")
        if whole:
            self.table.require(~(values < 0), name, "a count cannot be negative")
        return values

    def unknown_layout(self, wanted: str) -> HolaError:
        found = {role: self.name(role) for role in ALIASES if role != "label" and self.has(role)}
        seen = f" Recognised: {describe(found)}." if found else ""
        return HolaError(
            f"Cannot tell what the columns {quoted(self.table.columns, 30)} are.{seen} {wanted}"
        )


def describe(roles: Mapping[str, str]) -> str:
    return ", ".join(
        name if name == role else f"{name} as {_NOUNS.get(role, role)}"
        for role, name in roles.items()
    )


def arm_sizes(columns: Columns, values: dict[str, Array]) -> None:
    """Put each arm's total in `values`, and check its events against it."""
    for arm in ("treated", "control"):
        events = values.get(f"events_{arm}")
        if f"nonevents_{arm}" in values:
            values[f"n_{arm}"] = events + values.pop(f"nonevents_{arm}")
            rule = "an arm needs at least one person"
            columns.table.require(
                ~(values[f"n_{arm}"] <= 0), columns.name(f"nonevents_{arm}"), rule
            )
        elif events is not None and f"n_{arm}" in values:
            rule = f"the events cannot exceed {columns.name(f'n_{arm}')!r}"
            columns.table.require(
                ~np.greater(events, values[f"n_{arm}"]), columns.name(f"events_{arm}"), rule
            )
