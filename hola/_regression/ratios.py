"""The coefficients as odds ratios or rate ratios."""

import numpy as np

from hola._api.band import Band
from hola._base.errors import HolaError
from hola._base.types import How
from hola._core.interest import Interest
from hola._declaration.parameters import real
from hola._regression.labelled import Ratios
from hola._regression.linear import Fitted
from hola._regression.scales import way_back

_NAMES = {"logit": "odds ratio", "cloglog": "hazard ratio"}
_BY_RESPONSE = {"count": "rate ratio", "successes": "risk ratio"}


@np.errstate(invalid="ignore")
def ratios(fitted: Fitted, level: float, method: How) -> Ratios:
    fit, labels = fitted.fit, fitted.frame.designs["mean"].labels
    name, inverse = _BY_RESPONSE.get(fitted.kind.response, "ratio"), np.exp
    if fitted.link in _NAMES and (fitted.link == "logit" or not fitted.frame.categories):
        name = _NAMES[fitted.link]
    elif fitted.link == "identity" and "log" in fitted.response and way_back(fitted).to_ratios:
        inverse = way_back(fitted).inverse  # type: ignore[assignment]
    elif fitted.link != "log":
        raise HolaError("Ratios need a log or logit link, or a response such as log(y).")
    if not (places := np.flatnonzero([label != "Intercept" for label in labels])).size:
        raise HolaError("The formula has no coefficient beside its intercept.")
    what = Interest("the coefficients", real(), places if len(places) > 1 else int(places[0]))
    band = Band.of(fit.confint(what, level, method)).through(inverse, name)
    test = fit.test(what, 0.0, method)
    errors = fit._exact_errors if test.method == "exact" else fit._errors
    fields = {
        "labels": tuple(labels[k] for k in places),
        "se": band.estimate * np.log(inverse(1.0)) * errors[0, places],
        "statistic": np.ravel(test.statistic),
        "pvalue": np.ravel(test.pvalue),
        "lower_status": band.lower_status | np.ravel(test.status),
    }
    return Ratios.like(band, fields | {"factor": "", "adjust": None})
