"""Which column is what: the names that other software and people use, and each role's rule."""

import dataclasses
import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import numpy as np

from hola import HolaError
from hola.meta._inferred import Inferred, infer
from hola.meta._measures import Layout
from hola.meta._tables.table import Table
from hola.toolkit import check_choice, quoted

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
        "nonevents": "nonevents",
        "mean": "mean mi",
        "sd": "sd sdi",
        "se_treated": "se_treated",
        "se_control": "se_control",
        "o_minus_e": "O-E o_minus_e observed_minus_expected",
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
FLAGGED = ("effect", "variance", "se", "weight", "ratio", "lower", "upper", "label")
_POSITIVE = ("variance", "var_eta", "var_xi", "se", "weight", "ratio", "time", "sd", "n")
_NOUNS = {"se": "standard error", "sd": "standard deviation", "n": "sample size", "var": "variance"}


@dataclasses.dataclass(frozen=True)
class Columns:
    """A table, and three sources for each role's column: its user, convention, and inference."""

    table: Table
    given: Mapping[str, str]
    inferred: Inferred
    ignored: frozenset[str] = frozenset()

    @classmethod
    def of(cls, table: Table, given: Mapping[str, str]) -> Self:
        inferred, named = infer(table), dict[str, str]()
        for role, name in given.items():
            check_choice("column role", role, ALIASES)
            name = inferred.table.named(name)
            # To name a column of cells such as 12/50 is to name each of its parts.
            quantity, _, arm = role.partition("_")
            parts = {f"{q}_{arm}".rstrip("_"): c for q, c in inferred.parts.get(name, {}).items()}
            if quantity in ("effect", "ratio") and parts:
                parts[role] = parts.pop(next(iter(parts)))
            named |= parts | {role: parts.get(role, name)}
        return cls(inferred.table, named, inferred)

    def candidates(self, role: str, conventional: bool = False) -> list[str]:
        if role in self.given:
            return [self.given[role]]
        if role in self.ignored:
            return []
        taken = {*self.given.values(), *self.inferred.parts}
        found = [c for alias in ALIASES[role] for c in self.table.matching(alias) if c not in taken]
        guessed = [name for name in self.inferred.roles.get(role, ()) if name not in taken]
        rests = self.inferred.rests  # having named one outcome's column, one has named its others
        chosen = {rests.get(name) for name in self.given.values()}
        guessed = [name for name in guessed if rests.get(name) in chosen] or guessed
        if len(found) > 1 and len(guessed) == 1 and role == "n":
            return guessed  # of n and N
        found = found if found or conventional else guessed
        if role == "label":
            return found[:1]
        same = lambda name: self.table.columns[name] == self.table.columns[found[0]]
        return [name for k, name in enumerate(found) if k == 0 or not same(name)]

    def has(self, role: str) -> bool:
        return bool(self.candidates(role))

    def has_one(self, role: str) -> bool:
        return len(self.candidates(role)) == 1

    def name(self, role: str) -> str:
        first, *others = found = self.candidates(role)
        if others:
            raise self.two_readings(
                f"The columns {quoted(found)} could each be {role!r}, and they differ.",
                {repr(name): flags({role: name}) for name in found[:6]},
            )
        return first

    def first_layout(self, layouts: Iterable[Layout], conventional: bool = False) -> Layout | None:
        """The first set of roles that the table has, among those that hold every role named."""
        named = self.given.keys() - {"label"}
        possible = [roles for roles in layouts if named <= set(roles)]
        for strict in (True,) if conventional else (True, False):
            for roles in possible:
                found = [self.candidates(role, strict) for role in roles]
                if all(found) and len({names[0] for names in found}) == len(roles):
                    return roles
        return None

    def values(self, role: str) -> np.ndarray:
        """The role's numbers, checked; NaN where missing, as in an arm with nobody in it."""
        name, kind = self.name(role), role.removesuffix("_treated").removesuffix("_control")
        whole = kind in ("events", "nonevents", "n")
        values = self.table.numbers(name, whole)
        size = "n" + role.removeprefix(kind)
        if kind in ("n", "sd", "se", "time") and self.has_one(size):
            values[self.table.numbers(self.name(size), True) == 0] = np.nan
        if kind in _POSITIVE:
            noun = _NOUNS.get(kind.partition("_")[0], kind)
            self.table.require(~(values <= 0), name, f"a {noun} must be positive")
        if whole:
            self.table.require(~(values < 0), name, "a count cannot be negative")
        return values

    def unknown_layout(self, wanted: str) -> HolaError:
        if arms := self.inferred.unnamed_arms:
            roles = lambda a, b: flags(
                {f"{q}_treated": c for q, c in a.items()}
                | {f"{q}_control": c for q, c in b.items()}
            )
            return self.two_readings(
                "There are two arms, and their headings do not say which was treated.",
                {f"treated: {next(iter(a.values()))}": roles(a, b) for a, b in (arms, arms[::-1])},
            )
        found = {r: self.name(r) for r in ALIASES if r != "label" and self.has_one(r)}
        seen = f" Recognised: {describe(found)}." if found else ""
        return HolaError(
            f"Cannot tell what the columns {quoted(self.table.columns, 30)} are.{seen} {wanted}"
        )

    def two_readings(self, doubt: str, readings: Mapping[str, Sequence[str]]) -> HolaError:
        """A refusal, with the command for each reading. It keeps the columns already named."""
        lines = []
        for meaning, own in readings.items():
            kept = {role: name for role, name in self.given.items() if name not in own}
            lines.append(f"  {command(self.table, [*flags(kept), *own])}  # {meaning}")
        return HolaError("\n".join([f"{doubt} Run one of:", *lines]))


def flags(roles: Mapping[str, str]) -> list[str]:
    named = ([f"--{r}", c] if r in FLAGGED else ["--column", f"{r}={c}"] for r, c in roles.items())
    return [word for pair in named for word in pair]


def command(table: Table, arguments: Sequence[str]) -> str:
    return shlex.join(["hola", "meta", *(table.source or ["FILE"]), *arguments])


def describe(roles: Mapping[str, str]) -> str:
    return ", ".join(
        name if name == role else f"{name} as {_NOUNS.get(role, role)}"
        for role, name in roles.items()
    )
