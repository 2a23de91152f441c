"""Roles for the columns whose names are no software's convention, from their words and cells."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from hola._tables import compound_cells
from hola._tables.table import Table
from hola.meta._reading.headings import Heading, ratio_named, read_heading, stated_level, words

_OTHER = {"treated": "control", "control": "treated"}
_ARM_SETS = [{"events", "n"}, {"events", "nonevents"}, {"events", "time"}, {"mean", "sd", "n"}]
_LABELS = {"study", "studies", "author", "authors", "trial", "reference", "citation", "paper"}

Arm = dict[str, str]  # its columns by quantity


class Inferred(NamedTuple):
    table: Table  # with a column for each part of a compound cell
    roles: Mapping[str, list[str]]  # the candidates for each
    parts: Mapping[str, Arm]  # of each compound column
    rests: Mapping[str, tuple[str, ...]]  # what else each heading says, such as its outcome
    unnamed_arms: tuple[Arm, ...]  # two, where nothing says which was treated


def infer(table: Table) -> Inferred:
    headings: dict[str, Heading] = {}
    parts: dict[str, Arm] = {}
    for name in list(table.columns):
        if (split := _split(table, name)) is not None:
            table, parts[name] = split
            own = read_heading(name)
            headings |= {column: own._replace(quantity=q) for q, column in parts[name].items()}
        elif (heading := read_heading(name)).quantity and _numeric(table, name):
            headings[name] = heading
    _tell_n_from_capital_n(headings)
    groups: dict[tuple[str, ...], Arm] = {}
    for name, heading in headings.items():
        if heading.can_have_arm and heading.rest and not heading.arm:
            groups.setdefault(heading.rest, {})[str(heading.quantity)] = name
    arms = [arm for arm in groups.values() if any(needed <= arm.keys() for needed in _ARM_SETS)]
    sides = {heading.arm for heading in headings.values() if heading.can_have_arm} - {None}
    if len(sides) == len(arms) == 1:  # "Aspirin" beside "Placebo"
        side = _OTHER[str(sides.pop())]
        headings |= {name: headings[name]._replace(arm=side) for name in arms.pop().values()}
    roles: dict[str, list[str]] = {}
    for name, heading in headings.items():
        arm = f"_{heading.arm}" if heading.arm and heading.can_have_arm else ""
        roles.setdefault(f"{heading.quantity}{arm}", []).append(name)
    for role, names in roles.items():  # "Events" is preferred to "Adverse events"
        roles[role] = [name for name in names if not headings[name].rest] or names
    roles["label"] = _labels(table, parts)[:1]
    rests = {name: heading.rest for name, heading in headings.items()}
    return Inferred(table, roles, parts, rests, tuple(arms) if len(arms) == 2 and not sides else ())


def _numeric(table: Table, name: str) -> bool:
    return table.is_numeric(name) and not table.columns[name].missing.all()


def _labels(table: Table, parts: Mapping[str, Arm]) -> list[str]:
    """Columns of text that say so come first, then any whose cells mostly differ."""
    texts = [name for name in table.columns if name not in parts and not table.is_numeric(name)]
    said = [name for name in texts if _LABELS & set(words(name)) and _varied(table, name, 0.25)]
    return said + [name for name in texts if _varied(table, name, 0.75)]


def _varied(table: Table, name: str, share: float) -> bool:
    return len(set(table.texts(name))) > share * len(table)


def _tell_n_from_capital_n(headings: dict[str, Heading]) -> None:
    """In n/N, the small one counts the events."""
    for name, heading in headings.items():
        capital = re.sub(r"(?<![^\W_])n(?![^\W_])", "N", name)
        if heading.quantity == "n" and capital != name and capital in headings:
            headings[name] = heading._replace(quantity="events")


def _split(table: Table, name: str) -> tuple[Table, Arm] | None:
    """The table with a column for each number in the cells of `name`, if they can be told."""
    cells = table.columns[name].cells.tolist()
    kind = compound_cells.form_of(cells)
    if kind is None:
        return None
    found = [compound_cells.parts(cell) for cell in cells]
    split = [part[1] if part and part[0] == kind else {} for part in found]
    said = {part["said"] for part in split if "said" in part}
    meanings = _meanings(kind, name, said.pop() if len(said) == 1 else "")
    meanings = {part: q for part, q in meanings.items() if any(part in cell for cell in split)}
    if not meanings:
        return None
    levels = {part.get("level") for part in split if part} - {None}
    level = f"{levels.pop()}% " if len(levels) == 1 and not stated_level(name) else ""
    names = {}
    for part, quantity in meanings.items():
        names[quantity] = f"{name} [{level * (part in ('lower', 'upper'))}{quantity}]"
        # A cell of another form is kept whole, so that the error shows it.
        parts = [own.get(part, "") if own else cell for own, cell in zip(split, cells, strict=True)]
        table = table.with_cells(names[quantity], parts)
    return table, names


def _meanings(kind: str, name: str, said: str) -> dict[str, str]:
    """The quantity that each part of such a cell is."""
    heading, spoken = read_heading(name), {*words(name), said}
    if kind in ("fraction", "share") or (kind == "spread" and "%" in spoken and "n" in spoken):
        return {"events": "events", "centre": "events", "n": "n"}
    limits = {"lower": "lower", "upper": "upper"}
    if kind == "limits":
        return limits if spoken & {"ci", "cl", "cri", "confidence", "interval", "limits"} else {}
    if kind == "interval":
        ratio = ratio_named(name) or ratio_named(said)
        unfit = heading.arm and "effect" not in spoken or spoken & {"median", "iqr", "range", "age"}
        return {} if unfit else {"centre": "ratio" if ratio else "effect", **limits}
    spread = "se" if spoken & {"se", "sem"} else "sd"
    bare = " ".join(word for word in words(name) if word not in ("se", "sem", "sd"))
    centre = read_heading(bare).quantity
    if centre in ("effect", "ratio"):  # after an estimate, only a stated standard error will do
        return {"centre": centre, "spread": "se"} if spread == "se" else {}
    return {} if centre == "other" else {"centre": "mean", "spread": spread, "n": "n"}
