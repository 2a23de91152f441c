"""A regression's mean for new rows."""

import numpy as np

from hola._api.band import Band
from hola._base.types import How
from hola._inference.prediction import AT_ZERO
from hola._regression.linear import Fitted, linear_functions, through
from hola._tables.table import Table


def predicted(fitted: Fitted, new: Table, level: float, method: How) -> Band:
    fit, frame, kind, link = fitted
    designs = frame.designs_at(new)
    if kind.centre == "mean" and "zero" not in designs:  # so it depends on the predictor alone
        band = linear_functions(fit, designs["mean"].X, level, method, test=False).band
        note = f"{band.note} {AT_ZERO * bool(frame.blocks)}".strip()
        return Band.like(
            through(link, band, designs["mean"].offset), {"interest": "mean", "note": note}
        )
    # With effects of zero any group will do, and one trial makes a count's mean a chance.
    anyone = {name: x[:1].repeat(len(new), axis=0) for name, x in frame.entries.items()}
    return fit.predict(anyone | {"n": np.ones(len(new))} | frame.covariates(designs), level, method)
