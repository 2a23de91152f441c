"""All that a regression takes from a table: its response, its designs and its groups."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from hola._base.errors import HolaError, quoted, warn
from hola._base.portable import Portable
from hola._regression import response as responses
from hola._regression.families import KINDS, Kind
from hola._regression.follow_up import likely_limits
from hola._regression.groups import Block, blocks_of, check_identified
from hola._regression.parsing import Parsed, Response, parsed, right_side
from hola._tables import formula as formulas
from hola._tables.code import columns_in, variables
from hola._tables.formula import Design
from hola._tables.notes import omissions
from hola._tables.reader import Source, as_table
from hola._tables.rows import Subset, as_covariates, chosen, complete
from hola._tables.table import Table

# No group's entry or effect may have one of these names.
_TAKEN = {"y", "n", "X", "offset", "left", "right", "censoring", "beta", "zero", "cuts", "df"}
_TAKEN |= {"var", "scale", "size", "shape", "precision", "dispersion"}
ENTRIES = {"mean": "X", "dispersion": "X(dispersion)", "zero": "X(zero)"}


@dataclasses.dataclass(frozen=True, eq=False)
class Frame(Portable):
    table: Table  # the complete rows, with the notes on them
    columns: list[str]  # those that were used
    response: dict[str, np.ndarray]
    designs: dict[str, Design]  # of the "mean", and perhaps of the "dispersion" and the "zero"
    blocks: dict[str, Block]  # by the name of their latent effect
    categories: int = 0
    frequencies: np.ndarray | None = None
    trials: str | None = None  # code for those of a binomial response
    category_names: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        parts: Parsed,
        table: Table,
        kind: Kind,
        further: Mapping[str, str | None],
        weights: str | None = None,
        subset: Subset = None,
    ) -> Self:
        """`further` are the formulas beside the mean's. `weights` is a column's name."""
        table, columns = rows_for(table, parts, list(further.values()), weights, subset)
        read = _response(table, parts.response, kind, weights, "zero" in further)
        table, entries, frequencies = _weighted(read, kind, parts.response, weights)
        if "censoring" in entries:
            entries = entries | {"limit(y)": likely_limits(entries, frequencies)}
        designs = {}
        for name, text in {"mean": parts.fixed, **further}.items():
            designs[name] = _checked(formulas.design(text, table, centring=True), name, table)
            table = _noting_origins(_noting_aliases(table, designs[name], name), designs[name])
        if parts.response.call is None and (y := parts.response.parts[0]) in designs["mean"].terms:
            raise HolaError(f"The response {y!r} is a term too. Take it off the right side.")
        if read.categories:
            designs["mean"] = _without_intercept(designs["mean"])
        blocks = blocks_of(table, parts.random)
        table = table.noting(*filter(None, (x.timeline and x.timeline.note for x in blocks)))
        check_identified(blocks, kind is KINDS["normal"], entries.get("n"))
        both = " + ".join(f"({x})" for x in parts.response.parts)
        trials = both if parts.response.call == "cbind" else weights and f"`{weights}`"
        more = read.categories, frequencies, trials if "n" in entries else None, read.names
        return cls(table, columns, entries, designs, _named(blocks), *more)

    @functools.cached_property
    def entries(self) -> dict[str, np.ndarray]:
        entries = self.response | self.covariates(self.designs)
        for name, block in self.blocks.items():
            entries[codes_entry(block)] = block.codes
            entries |= {} if block.effects == ["Intercept"] else {f"Z({name})": block.Z}
        return entries

    def covariates(self, designs: Mapping[str, Design]) -> dict[str, np.ndarray]:
        entries = {ENTRIES[name]: design.X for name, design in designs.items() if design.labels}
        offset = self.designs["mean"].has_offset
        return entries | ({"offset": designs["mean"].offset} if offset else {})

    def readings(self) -> str:
        """A line on how each covariate was read."""
        designs = [*self.designs.values(), *(block.design for block in self.blocks.values())]
        found = {name: how for design in designs for name, how in design.readings().items()}
        listed = "; ".join(f"{name} as {how}" for name, how in found.items())
        return f"Read {listed}." * bool(found)

    @property
    def aliased(self) -> list[str]:
        """The columns that were dropped, as combinations of others."""
        dropped = (
            (n, x) for n, d in self.designs.items() if d.aliasing for x in d.aliasing.dropped
        )
        return [label if name == "mean" else f"{name}[{label}]" for name, label in dropped]


def rows_for(
    table: Table, parts: Parsed, further: Sequence[str | None], numbers: str | None, subset: Subset
) -> tuple[Table, list[str]]:
    """The rows that a formula can use, and its columns, with the response's first.

    `further` are more formulas, and `numbers` is one more column.
    """
    groups = [table.named(name) for term in parts.random for name in term.factors]
    covariates = [parts.fixed, *(term.effects for term in parts.random), *further]
    table = chosen(table, dict.fromkeys(groups), subset)
    response = [name for code in parts.response.parts for name in columns_in(table, code)]
    others = [name for code in (*covariates, numbers) for name in columns_in(table, code)]
    times = [table.named(term.time) for term in parts.random if term.time]
    used = list(dict.fromkeys([*response, *others, *times, *groups]))
    if parts.response.call in ("ordered", "factor"):
        table = table.with_column(response[0], table.columns[response[0]].as_factor())
    table = as_covariates(table, covariates, [*response, *groups])
    either = response if responses.has_two_ends(parts.response) else []  # one end may be missing
    return complete(table, used, either), used


def codes_entry(block: Block) -> str:
    return block.group + "_" * (block.group in _TAKEN)


def _named(blocks: list[Block]) -> dict[str, Block]:
    """A group's first block has the group's name."""
    found: dict[str, Block] = {}
    for block in blocks:
        again = codes_entry(block) in found
        found[f"{' + '.join(block.effects)} | {block.group}" if again else codes_entry(block)] = (
            block
        )
    return found


def _response(
    table: Table, response: Response, kind: Kind, weights: str | None, zeros: bool
) -> responses.Read:
    calls = {"successes": ["cbind", "factor"], "ordered": ["ordered", "factor"]}
    if response.call not in (None, *calls.get(kind.response, ["Surv"] * kind.continuous)):
        raise HolaError(f"A response by {response.call}() does not suit the {kind.title} family.")
    if kind.response == "successes" and response.call == "factor":
        return responses.two_levels(table, response)
    if kind.response == "successes":
        return responses.successes(table, response, None if response.call else weights, True)
    if kind.response == "ordered":
        return responses.ordered(table, response)
    if response.call:
        return responses.censored(table, response, kind.response)
    y = responses.checked(table, response.parts[0], kind.response, zeros)
    return responses.Read(table, {"y": y})


def _weighted(
    read: responses.Read, kind: Kind, response: Response, weights: str | None
) -> tuple[Table, dict[str, np.ndarray], np.ndarray | None]:
    """Weights mean what they do in R's lm and glm, and a note says what that is."""
    table, entries = read.table, read.entries
    if weights is None:
        return table, entries, None
    values, say = table.numbers(weights), lambda x: table.noting(f"The weights {weights!r} {x}.")
    if kind.response == "successes" and not response.call:
        return say("are the numbers of trials"), entries, None
    if kind is KINDS["normal"] and not response.call:
        table.require(values > 0, weights, "a weight must be positive")
        return say("divide the variance of each row"), entries | {"precision": values}, None
    rule = "a weight counts repeats of its row, so it must be a whole number, 0 or more"
    table.require((values >= 0) & (values % 1 == 0), weights, rule)
    return say("say how often each row was seen"), entries, values


def _without_intercept(design: Design) -> Design:
    if "Intercept" not in design.labels:
        raise HolaError("An ordinal model's cut-points are its intercepts: keep the intercept in.")
    terms = {name: x for name, x in design.terms.items() if x != ["Intercept"]}
    return dataclasses.replace(design, X=design.X[:, 1:], labels=design.labels[1:], terms=terms)


def _checked(whole: Design, name: str, table: Table) -> Design:
    """Without its aliased columns."""
    if name != "mean" and whole.offset.any():
        raise HolaError(f"offset() belongs in the main formula, and not in {name}=.")
    for variable, levels in whole.levels.items():
        if len(levels) == 1:
            warn(f"{variable!r} has the one level {levels[0]!r}, so it has no effect to estimate.")
    design = whole.with_full_rank()
    if len(table) == len(design.labels) < len(whole.labels):
        raise HolaError(f"{len(table)} rows are too few for {len(whole.labels)} coefficients.")
    # A term that only restates others of its own variable is a slip in the formula.
    reads = {
        x: {v for part in whole.parts.get(x, ()) for v in variables(part, table)}
        for x in whole.terms
    }
    for term in (x for x, columns in design.terms.items() if not columns and len(reads[x]) == 1):
        if len(fellows := [x for x in whole.terms if reads[x] == reads[term]]) > 1:
            labels = [label for x in fellows for label in whole.terms[x]]
            formulas.check_rank(whole.X[:, [*map(whole.labels.index, labels)]], labels)
    formulas.check_rank(*((design.X, design.labels) if design.labels else (whole.X, whole.labels)))
    return design


def _noting_origins(table: Table, design: Design) -> Table:
    for label, origin in design.origins.items():
        table = table.warning(
            f"{label!r} is very far from 0 for its spread, so it is measured from {origin:.15g}. "
            "The intercept, and any term that it interacts with, are taken there."
        )
    return table


def _noting_aliases(table: Table, design: Design, name: str) -> Table:
    if design.aliasing is None:
        return table
    where = f" of {name}=" * (name != "mean")
    table = table.noting(
        f"These columns{where} are combinations of others, so they were dropped: "
        f"{quoted(design.aliasing.dropped)}."
    )
    if lost := [term for term, columns in design.terms.items() if not columns]:
        table = table.warning(
            f"The terms {quoted(lost)}{where} are collinear with those before them, and were "
            "dropped. Their effects are part of the others' coefficients."
        )
    return table


def one_sided(name: str, text: object) -> str | None:
    """The formula that dispersion= or zero= gives, such as "~ x"."""
    if not isinstance(text, str) or text.rpartition("~")[0].strip():
        raise HolaError(f'{name}= takes a formula with no response, such as "~ x", not {text!r}.')
    fixed, random = right_side(text.rpartition("~")[2])
    if random:
        raise HolaError(f"Random terms belong in the main formula, and not in {name}=.")
    return fixed


def design(formula: str, data: Source, *, encoding: str | None = None) -> dict[str, object]:
    """The data for a model of your own, from a formula.

    It has "y", and "X" as a data frame, whose columns then name the coefficients. There is "offset"
    if the formula has one, and "n" after cbind(). A random term adds its group's codes, from 0,
    under the group's name; and for slopes, "Z(group)". A row with a missing value is left out, with
    a warning.

    >>> data = hola.design("y ~ factor(g)", {"y": [1, 2, 4], "g": [1, 1, 2]})
    >>> list(data["X"].columns)
    ['Intercept', 'factor(g)[T.2]']
    """
    import pandas as pd

    parts, table = parsed(formula), as_table(data, encoding=encoding)
    name = columns_in(table, parts.response.parts[0])[0]
    by_call = {"cbind": "binomial", "ordered": "ordinal", "Surv": "t"}.get(
        parts.response.call or ""
    )
    two_levels = not table.is_numeric(name) and parts.response.parts[0].strip("`") == name
    frame = Frame.of(parts, table, KINDS[by_call or ("binomial" if two_levels else "t")], {})
    for note in omissions(frame.table.notes):
        warn(note)
    for name, block in frame.blocks.items():
        if moved := [effect for effect in block.effects if " (at " in effect]:
            warn(f"Z({name}) is centred, so that its random intercept is {moved[0]!r}.")
    if frame.aliased:
        warn(f"The columns {quoted(frame.aliased)} are collinear with others, and were dropped.")
    mean = frame.designs["mean"]
    return {**frame.entries, "X": pd.DataFrame(mean.X, columns=mean.labels)}
