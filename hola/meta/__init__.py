"""What meta-analysts need around the models: effect sizes, formulas and the classical methods."""

from hola.meta import effects
from hola.meta._analyses.by_column import Groups, analyse_groups
from hola.meta._analyses.comparison import Comparison
from hola.meta._analyses.control_rate import ControlRate, control_rate, log_risks
from hola.meta._analyses.pooled import analyse
from hola.meta._analyses.pooled_result import MetaAnalysis
from hola.meta._analyses.small_studies import Egger
from hola.meta._analyses.subgroups import Subgroups
from hola.meta._grouped.clustered import clustered
from hola.meta._grouped.fitting import Variance
from hola.meta._grouped.mixed import mixed
from hola.meta._grouped.network import Network, network
from hola.meta._grouped.result import Grouped
from hola.meta._grouped.two_by_two import diagnostic, hypergeometric
from hola.meta._methods.answers import Row
from hola.meta._methods.catalogue import METHODS
from hola.meta._methods.for_simulation import STUDY_ESTIMATORS, STUDY_METHODS
from hola.meta._methods.heterogeneity import Heterogeneity
from hola.meta._reading.studies import Studies, studies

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
