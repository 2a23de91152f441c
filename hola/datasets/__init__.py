"""The example data. `load(name)` gives a pandas frame.

`SOURCES` says where each meta-analysis is from, and `FOR_REGRESSION` does so for the others.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from hola._base.errors import check_choice

if TYPE_CHECKING:
    import pandas as pd

SOURCES = {
    "anaesthesia": "Cooper, Khan and Clark (2010), as printed by Guolo and Varin (2017).",
    "bcg": "Colditz et al. (1994); counts as in R's metadat, latitudes signed as in Guolo and "
    "Varin (2012).",
    "diuretics": "Collins, Yusuf and Peto (1985); counts as in R's metadat.",
    "hypertension": "Hoes et al. (1995), as printed by Guolo.",
    "meat": "A reconstruction of Larsson and Orsini's (2014) table, not the table itself. It "
    "matches the fits of Guolo and Varin (2017) to about three decimals.",
}
NAMES = tuple(SOURCES)  # the meta-analyses
FOR_REGRESSION = {
    "absences": "Days absent from school of 146 children (Quine; Aitkin, 1978); as in R's MASS.",
    "machines": "Productivity of 6 workers, three times on each of 3 machines (Milliken and "
    "Johnson, 1992); as in R's nlme.",
    "plants": "Dried weights of plants under a control and two treatments (Dobson, 1983); as in "
    "R's PlantGrowth.",
}


def path(name: str) -> Path:
    """The data set's CSV file.

    >>> hola.datasets.path("bcg").name
    'bcg.csv'
    """
    check_choice("example", name, [*NAMES, *FOR_REGRESSION])
    return Path(__file__).with_name(f"{name}.csv")


def load(name: str) -> "pd.DataFrame":
    """The data set as a pandas frame.

    >>> hola.datasets.load("bcg").shape
    (13, 7)
    """
    import pandas as pd

    return pd.read_csv(path(name))
