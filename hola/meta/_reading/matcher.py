"""Which column is what. Every command matches its columns here, each with its own vocabulary."""

import dataclasses
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from hola import HolaError
from hola._base.errors import check_choice, quoted
from hola._tables.notes import Omission
from hola._tables.table import Table, key
from hola.meta._reading.headings import words
from hola.meta._reading.measures import Layout
from hola.meta._reading.unusual_columns import Inferred, infer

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
_COUNTS = ("events", "nonevents", "n", "tp", "fn", "tn", "fp", "diseased", "healthy")
_NOUNS = {"se": "standard error", "sd": "standard deviation", "n": "sample size", "var": "variance"}


class Vocabulary(NamedTuple):
    """The roles that one command reads."""

    command: str
    aliases: Mapping[str, Sequence[str]]  # the conventional names of each role's column
    phrases: Mapping[str, Sequence[str]] = {}  # words that give the role to any heading with them


META = Vocabulary("meta", ALIASES)


@dataclasses.dataclass(frozen=True)
class Columns:
    """A table, and three sources for each role's column: its user, convention, and inference."""

    table: Table
    given: Mapping[str, str]
    inferred: Inferred
    ignored: frozenset[str] = frozenset()
    vocabulary: Vocabulary = META

    @classmethod
    def of(cls, table: Table, given: Mapping[str, str], vocabulary: Vocabulary = META) -> Self:
        inferred, named = infer(table), dict[str, str]()
        for role, name in given.items():
            check_choice("column role", role, vocabulary.aliases)
            name = inferred.table.named(name)
            # To name a column of cells such as 12/50 is to name each of its parts.
            quantity, _, arm = role.partition("_")
            parts = {f"{q}_{arm}".rstrip("_"): c for q, c in inferred.parts.get(name, {}).items()}
            if quantity in ("effect", "ratio") and parts:
                parts[role] = parts.pop(next(iter(parts)))
            named |= parts | {role: parts.get(role, name)}
        return cls(inferred.table, named, inferred, vocabulary=vocabulary)

    def candidates(self, role: str, conventional: bool = False) -> list[str]:
        if role in self.given:
            return [self.given[role]]
        if role in self.ignored:
            return []
        taken = {*self.given.values(), *self.inferred.parts}
        aliases = self.vocabulary.aliases.get(role, ())
        found = [c for alias in aliases for c in self.table.matching(alias) if c not in taken]
        guessed = [*self.inferred.roles.get(role, ()), *self._by_phrase(role)]
        guessed = [name for name in dict.fromkeys(guessed) if name not in taken]
        rests = self.inferred.rests  # having named one outcome's column, one has named its others
        chosen = {rests.get(name) for name in self.given.values()}
        guessed = [name for name in guessed if rests.get(name) in chosen] or guessed
        if len(found) > 1 and len(guessed) == 1 and role == "n":
            return guessed  # of n and N
        found = found if found or conventional else guessed
        if role == "label":
            return found[:1]
        same = lambda name: self.table.columns[name].same_as(self.table.columns[found[0]])
        return [name for k, name in enumerate(found) if k == 0 or not same(name)]

    def _by_phrase(self, role: str) -> list[str]:
        """A share, such as "TP rate" or "TP (%)", is no count."""
        spaced = {name: f" {' '.join(words(name))} " for name in self.table.columns}
        return [
            name
            for phrase in self.vocabulary.phrases.get(role, ())
            for name, text in spaced.items()
            if f" {phrase} " in text and not re.search(" (%|percent|rate|ratio) ", text)
        ]

    def has(self, *roles: str) -> bool:
        return all(self.candidates(role) for role in roles)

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
        whole = kind in _COUNTS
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

    def unread(self, used: Iterable[str]) -> list[Omission]:
        """A note on the filled columns that are numbered like one that was used, as a third arm."""
        used = set(used)
        stem = lambda name: key(re.sub(r"\d+", "", name))
        numbered = {stem(name) for name in used if re.search(r"\d", name)}
        plain = {key(name) for name in used}
        left = [
            name
            for name, column in self.table.columns.items()
            if name not in used and name not in self.inferred.parts and re.search(r"\d", name)
            if stem(name) in numbered or key(name).rstrip("0123456789") in plain
            if not column.missing.all()
            if not any(column.same_as(self.table.columns[other]) for other in used)
        ]
        said = f"Not read, though numbered like a column that was: {quoted(left)}."
        return [Omission(said)] if left else []

    def unknown_layout(self, wanted: str) -> HolaError:
        if (arms := self.inferred.unnamed_arms) and self.vocabulary is META:
            roles = lambda a, b: flags(
                {f"{q}_treated": c for q, c in a.items()}
                | {f"{q}_control": c for q, c in b.items()}
            )
            return self.two_readings(
                "There are two arms, and their headings do not say which was treated.",
                {f"treated: {next(iter(a.values()))}": roles(a, b) for a, b in (arms, arms[::-1])},
            )
        known = self.vocabulary.aliases
        found = {r: self.name(r) for r in known if r != "label" and self.has_one(r)}
        seen = f" Recognised: {describe(found)}." if found else ""
        return HolaError(
            f"Cannot tell what the columns {quoted(self.table.columns, 30)} are.{seen} {wanted}"
        )

    def two_readings(self, doubt: str, readings: Mapping[str, Sequence[str]]) -> HolaError:
        """A refusal, with the command for each reading. It keeps the columns already named."""
        lines = []
        for meaning, own in readings.items():
            kept = {role: name for role, name in self.given.items() if name not in own}
            run = command(self.table, [*flags(kept), *own], self.vocabulary.command)
            lines.append(f"  {run}  # {meaning}")
        return HolaError("\n".join([f"{doubt} Run one of:", *lines]))


def flags(roles: Mapping[str, str]) -> list[str]:
    named = ([f"--{r}", c] if r in FLAGGED else ["--column", f"{r}={c}"] for r, c in roles.items())
    return [word for pair in named for word in pair]


def command(table: Table, arguments: Sequence[str], name: str = "meta") -> str:
    return shlex.join(["hola", name, *(table.source or ["FILE"]), *arguments])


def describe(roles: Mapping[str, str]) -> str:
    return ", ".join(
        name if name == role else f"{name} as {_NOUNS.get(role, role)}"
        for role, name in roles.items()
    )
