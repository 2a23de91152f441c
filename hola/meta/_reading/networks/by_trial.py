"""A row for each trial, with numbered columns for its arms, as a row for each arm."""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np

from hola._tables.table import Table, key
from hola.meta._reading.networks.trials import ARMS, TREATMENT

# n2, n_2, n2i, "Arm 2 events", BUGS's n[,2] and R's n..2. for it; or else with a letter, as nB.
_NUMBERED = re.compile(r"(?P<before>\D*)(?P<arm>\d\d?)(?P<after>\D*)")
_LETTERED = re.compile(r"(?P<before>.*?)(?:(?<=[a-z])|[ ._-])(?P<arm>[A-F])(?P<after>)")
_ARM = re.compile(r"(?<![a-z])(arm|group)(?![a-z])", re.IGNORECASE)

Stems = dict[str, dict[int, str]]  # for each quantity, the column of each arm


def _stem(name: str, pattern: re.Pattern[str]) -> tuple[str, int] | None:
    """A heading without its arm's number, and that number."""
    if not (found := pattern.fullmatch(name)):
        return None
    whole = found["before"] + found["after"]
    plain = (" ".join(re.findall(r"[^\W_]+", text)) for text in (_ARM.sub("", whole), whole))
    arm = int(found["arm"]) if found["arm"].isdigit() else ord(found["arm"]) - ord("A") + 1
    return next(filter(None, plain), ""), arm


def _stems(table: Table, pattern: re.Pattern[str]) -> Stems:
    stems: Stems = {}
    spelt: dict[str, str] = {}
    for name in table.columns:
        if (found := _stem(name, pattern)) and found[0]:
            stem = spelt.setdefault(key(found[0]), found[0])
            stem = found[0] if found[1] in stems.get(stem, {}) else stem  # n1 beside N1
            stems.setdefault(stem, {})[found[1]] = name
    return stems


def stacked(table: Table, given: Mapping[str, str]) -> tuple[Table, dict[str, str]] | None:
    """The table with a row for each arm, and the roles that were given, by its columns.

    A role may be given by its stem (events=d), by one arm's column (events=d1), or arm by arm
    (events1=d1). None if the treatments are not in numbered columns.
    """
    for pattern in _NUMBERED, _LETTERED:
        stems, roles = _with_roles(table, _stems(table, pattern), given)
        names = [key(roles["treatment"])] if "treatment" in roles else [*TREATMENT, "arm"]
        if any(key(stem) in names and len(arms) > 1 for stem, arms in stems.items()):
            break
    else:
        return None
    # A lone numbered column, such as a covariate x1, is the trial's; but y2 is its second arm's.
    known = {key(alias) for role in ("mean", "se") for alias in ARMS.aliases[role]}
    stems = {x: arms for x, arms in stems.items() if len(arms) > 1 or key(x) in known}
    arms = sorted({arm for columns in stems.values() for arm in columns})
    long = table.take(np.repeat(np.arange(len(table)), len(arms)))
    wide = {name for columns in stems.values() for name in columns.values()}
    replaced = set(map(key, stems))  # a trial's own n, beside n1 and n2
    columns = {x: c for x, c in long.columns.items() if x not in wide and key(x) not in replaced}
    long, lacking = dataclasses.replace(long, columns=columns), [None] * len(table)
    for stem, own in stems.items():
        cells = [table.columns.get(own.get(arm, ""), lacking) for arm in arms]
        long = long.with_cells(stem, [cell for row in zip(*cells, strict=True) for cell in row])
    return long, roles


def _with_roles(
    table: Table, stems: Stems, given: Mapping[str, str]
) -> tuple[Stems, dict[str, str]]:
    """The stems with the columns that were named arm by arm, and each given role's stem."""
    stem_of = {column: stem for stem, arms in stems.items() for column in arms.values()}
    roles: dict[str, str] = {}
    for spelling, name in given.items():
        spelling = spelling.replace("_treated", "1").replace("_control", "2")
        role = spelling.rstrip("0123456789")
        if role == spelling:
            roles[role] = stem_of.get(table.named(name), name) if table.matching(name) else name
            continue
        column = table.named(name)
        stems = {x: {k: c for k, c in arms.items() if c != column} for x, arms in stems.items()}
        stem = roles.setdefault(role, stem_of.get(column, role))
        stems.setdefault(stem, {})[int(spelling.removeprefix(role))] = column
    return stems, roles
