"""What meta-analysts need around the models: effect sizes, formulas and the classical methods."""

from hola.meta import effects
from hola.meta._analyse import analyse
from hola.meta._analysis import MetaAnalysis
from hola.meta._comparison import Comparison, Row
from hola.meta._control_rate import ControlRate, control_rate, log_risks
from hola.meta._for_studies import STUDY_ESTIMATORS, STUDY_METHODS
from hola.meta._funnel import Egger
from hola.meta._grouped.clustered import clustered
from hola.meta._grouped.counts import diagnostic, hypergeometric
from hola.meta._grouped.fitting import Variance
from hola.meta._grouped.mixed import mixed
from hola.meta._grouped.network import Network, network
from hola.meta._grouped.result import Grouped
from hola.meta._groups import Groups, analyse_groups
from hola.meta._heterogeneity import Heterogeneity
from hola.meta._methods import METHODS
from hola.meta._studies import Studies, studies
from hola.meta._subgroups import Subgroups

__all__ = [
    "METHODS",
    "STUDY_ESTIMATORS",
    "STUDY_METHODS",
    "Comparison",
    "ControlRate",
    "Egger",
    "Grouped",
    "Groups",
    "Heterogeneity",
    "MetaAnalysis",
    "Network",
    "Row",
    "Studies",
    "Subgroups",
    "Variance",
    "analyse",
    "analyse_groups",
    "clustered",
    "control_rate",
    "diagnostic",
    "effects",
    "hypergeometric",
    "log_risks",
    "mixed",
    "network",
    "studies",
]
