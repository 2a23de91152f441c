"""The report of `Model.check`."""

import dataclasses

import numpy as np

from hola._base.display import Shown, Summary, number
from hola._inference.model_checks import Discrepancies

_LIMIT = 4.5  # a sound coordinate passes it about once in 50,000 checks


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Check(Shown):
    """Whether the simulator and the log-likelihood agree. True when they do."""

    labels: tuple[str, ...]
    draws: int
    _found: Discrepancies

    @property
    def suspects(self) -> tuple[str, ...]:
        """The parameters that break an identity, the worst first."""
        found = self._found
        z = np.abs([found.mean_score_z, found.variance_ratio_z, found.dependence_z]).max(axis=0)
        z = np.nan_to_num(z, nan=np.inf)
        return tuple(self.labels[k] for k in np.argsort(-z) if z[k] > _LIMIT)

    @property
    def ok(self) -> bool:
        return not self.suspects

    def __bool__(self) -> bool:
        return self.ok

    def _table(self) -> Summary:
        columns = np.transpose(self._found)
        rows = [
            [name, *(number(x, 3) for x in row)]
            for name, row in zip(self.labels, columns, strict=True)
        ]
        title = "The simulator and the log-likelihood " + (
            "agree." if self.ok else f"disagree in {', '.join(self.suspects)}."
        )
        notes = [
            f"From {self.draws:,} draws. In a sound model the mean score is 0, its variance over "
            f"the information is 1, and each z is within ±{_LIMIT}."
        ]
        if np.any(np.abs(self._found.dependence_z) > _LIMIT):
            notes.append("The terms of loglik are not independent: return their sum instead.")
        header = ["", "mean score", "z", "variance / information", "z", "dependence z"]
        return Summary.of(title, header, rows, notes)
