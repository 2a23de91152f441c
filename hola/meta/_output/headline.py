"""The answer in four sentences, for the top of the output."""

from collections.abc import Mapping
from typing import NamedTuple

from hola._base.display import number, percent, probability
from hola.meta._methods.answers import Question, Row
from hola.meta._methods.heterogeneity import Heterogeneity
from hola.meta._reading.studies import Studies


class Headline(NamedTuple):
    studies: Studies
    question: Question
    plain: bool  # no covariates: a coefficient has no natural scale

    def sentences(
        self,
        answer: tuple[str, Row],
        usual: Row | None,
        spread: Heterogeneity,
        prediction: Mapping[str, float] | None,
    ) -> list[str]:
        """`answer` is the leading method's name and row; `usual` is DerSimonian and Laird's."""
        (method, row), level = answer, percent(self.question.level)
        what = self._scale if self.plain else f"{self.question.term}, as a {self.studies.measure}:"
        doubt = "" if row.status.sound else f" This result is not sound: {row.status}."
        lines = [
            f"{'Pooled' if self.plain else 'Coefficient of'} {what} {self._figure(row.estimate)}, "
            f"{level} interval {self._range(row.lower, row.upper)}, {p_text(row.pvalue)} "
            f"{self._against}, by {method}.{doubt}",
            f"{'Heterogeneity' if self.plain else 'Unexplained heterogeneity'}: "
            f"I2 = {spread.I2:.0f}%, tau2 = {number(row.tau2, 3)}, {p_text(spread.pvalue)} by Q.",
        ]
        if prediction is not None and spread.df > 1:
            ends = self._range(prediction["lower"], prediction["upper"])
            lines.append(f"{level} prediction interval for a new study's {self._scale}: {ends}.")
        if usual is not None:
            alpha = 1 - self.question.level
            same = (usual.pvalue <= alpha) == (row.pvalue <= alpha)
            lines.append(
                "The usual method, DerSimonian-Laird, would have concluded "
                f"{'the same' if same else 'otherwise'} at the {percent(alpha)} level: "
                f"{self._range(usual.lower, usual.upper)}, {p_text(usual.pvalue)}."
            )
        return lines

    @property
    def _scale(self) -> str:
        return self.studies.shown_as or self.studies.measure

    @property
    def _against(self) -> str:
        null = self.studies.natural(self.question.null) if self.plain else self.question.null
        sides = {"less": " (one-sided, for less)", "greater": " (one-sided, for more)"}
        return f"against {null:.4g}{sides.get(self.question.alternative, '')}"

    def _figure(self, value: float) -> str:
        return number(self.studies.natural(value) if self.plain else value, 3)

    def _range(self, lower: float, upper: float) -> str:
        return f"{self._figure(lower)} to {self._figure(upper)}"


def p_text(value: float) -> str:
    return f"p = {probability(value)}".replace("= <", "< ")
