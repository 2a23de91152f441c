"""One whole analysis by hola: python analysis.py FILE FORMULA FAMILY FACTOR

It uses only what release 0.3.0 has, so that `make compare` can run it there too.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import hola

DATA = Path(__file__).with_name("data") / "analyses"


class Analysis(NamedTuple):
    file: str
    formula: str
    family: str
    factor: str  # whose marginal means are wanted, if any

    def run(self) -> None:
        data = pd.read_csv(self.file)
        if self.family == "zero_inflated":
            fit = hola.regress(self.formula, data, "negative_binomial", zero="~ 1")
        else:
            fit = hola.regress(self.formula, data, self.family)
        print(fit.summary(), fit.anova(), sep="\n\n")
        if self.factor:
            print(fit.means(self.factor), fit.contrasts(self.factor, adjust="holm"), sep="\n\n")
        print(fit.predict(data.iloc[[0, 9, 19]]), f"{fit.loglik:.4f}", sep="\n\n")


# The data are those of R's packages, with some columns renamed. Each line names the package.
_EIGHT = {
    # carData (Fox and Weisberg, 2019)
    "Salaries": ("salary ~ rank * discipline + sex + poly(yrs.since.phd, 2)", "normal", "rank"),
    # datasets (Breslow and Day, 1980)
    "esoph": ("cbind(ncases, ncontrols) ~ agegp + alcgp + tobgp", "binomial", "tobgp"),
    # ordinal (Randall, 1989)
    "wine": ("rating ~ temp + contact", "ordinal", "temp"),
    # nlme (Potthoff and Roy, 1964)
    "Orthodont": ("distance ~ age * Sex + (age | Subject)", "normal", "Sex"),
    # lmerTest (Næs, Lengard, Bølling Johansen and Hersleth, 2010)
    "ham": (
        "liking ~ product + told + (told | consumer) + (1 | consumer:product)",
        "normal",
        "product",
    ),
    # mlmRev (Steele, Diamond and Amin, 1996)
    "Contraception": (
        "use ~ age + I(age^2) + urban + children + (1 | district)",
        "binomial",
        "children",
    ),
    # lme4 (Elston and others, 2001)
    "grouseticks": ("ticks ~ year + height + (1 | location) + (1 | brood)", "poisson", "year"),
    # glmmTMB (Roulin and Bersier, 2007)
    "Owls": ("calls ~ food * parent + offset(log(brood)) + (1 | nest)", "zero_inflated", "food"),
}
ANALYSES = {name: Analysis(str(DATA / f"{name}.csv"), *rest) for name, rest in _EIGHT.items()}

if __name__ == "__main__":
    Analysis(*sys.argv[1:]).run()
