"""The command line's flags."""

import argparse

from hola._version import __version__

_FILE = "a CSV, TSV, xlsx or Stata file; - for standard input; or example:NAME, such as example:bcg"
COLUMN_FLAGS = {
    "effect": "the effect",
    "variance": "its variance",
    "se": "its standard error",
    "weight": "its weight, 1 / variance",
    "ratio": "a ratio, not logged",
    "lower": "the lower 95%% limit",
    "upper": "the upper 95%% limit",
    "label": "the study's name",
}


def pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} must have the form NAME=VALUE")
    return name.strip(), value.strip()


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="hola", description="Accurate likelihood tests and intervals from few observations."
    )
    top.add_argument("--version", action="version", version=f"hola {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    meta = commands.add_parser("meta", help="meta-analysis and meta-regression, by every method")
    _common(meta)
    meta.add_argument("--formula", help='such as "y ~ latitude"; it is run as Python code')
    meta.add_argument("--term", help="the coefficient to test (default: the last)")
    meta.add_argument("--offset", metavar="COLUMN", help="a covariate whose coefficient is 1")
    meta.add_argument("--by", metavar="COLUMN", help="one meta-analysis for each of its values")
    meta.add_argument(
        "--fixed-if-homogeneous",
        action="store_true",
        help="move to fixed effects unless the score test rejects tau2 = 0, as metaLik does",
    )
    meta.add_argument("--subgroup", metavar="COLUMN", help="each subgroup, and their difference")
    meta.add_argument("--leave-one-out", action="store_true", help="without each study in turn")
    meta.add_argument(
        "--cumulative",
        nargs="?",
        const=True,
        metavar="COLUMN",
        help="adding the studies in turn, in this order",
    )
    meta.add_argument("--egger", action="store_true", help="test the funnel plot's asymmetry")
    grouped = meta.add_argument_group("several effects from each study")
    grouped.add_argument("--cluster", metavar="COLUMN", help="each row's study: three levels")
    grouped.add_argument("--outcome", metavar="COLUMN", help="and its outcome: multivariate")
    grouped.add_argument("--rho", type=float, help="the correlation of sampling errors in a study")
    grouped.add_argument(
        "--covariances", metavar="COLUMNS", help="or their covariances, as v1i,v2i"
    )
    grouped.add_argument(
        "--structure",
        choices=("unstructured", "diagonal", "compound"),
        help="of the outcomes' covariance",
    )
    meta.add_argument(
        "--hypergeometric",
        action="store_true",
        help="the exact likelihood of 2×2 tables, for rare events",
    )
    _comparison(meta, "0", ("forest", "funnel", "bubble", "profile"))
    _reading(meta)

    network = commands.add_parser("network", help="network meta-analysis of several treatments")
    _common(network)
    network.add_argument(
        "--reference", metavar="NAME", help="the treatment to compare the others with"
    )
    network.add_argument("--term", metavar="NAME", help="the treatment to test (default: the last)")
    _comparison(network, "0", ("network", "forest", "profile"))
    _reading(network)

    diagnostic = commands.add_parser("diagnostic", help="a test's sensitivity and specificity")
    _common(diagnostic)
    diagnostic.add_argument(
        "--term", choices=("sensitivity", "specificity"), help="the one to test"
    )
    _comparison(diagnostic, "0, as a logit", ("roc", "forest", "profile"))

    crr = commands.add_parser("crr", help="control rate regression")
    _common(crr)
    crr.add_argument(
        "--form",
        choices=("rate", "ratio"),
        default="rate",
        help="regress the treated arm's log rate (the default) or the log ratio",
    )
    _comparison(crr, "1, or 0 with --form ratio", ("line", "profile"))

    fit = commands.add_parser("fit", help="fit a built-in model, or your own, to a table")
    fit.add_argument(
        "model", metavar="MODEL", help="a name in hola.models, or a .py file that defines `model`"
    )
    _common(fit)
    fit.add_argument(
        "--formula", help='as "dead ~ dose", or "y ~ x + (1 | group)"; it is run as Python code'
    )
    fit.add_argument(
        "--entry",
        type=pair,
        action="append",
        default=[],
        metavar="NAME=COLUMN[,COLUMN...]",
        help="the columns that make a data entry",
    )
    fit.add_argument("--estimator", choices=("ml", "mean", "median"), default="ml")
    fit.add_argument("--method", help="wald, score, r, rstar, tem, bartlett, bootstrap, ...")
    fit.add_argument(
        "--term", action="append", help="a parameter to test; repeat it for more (default: all)"
    )
    fit.add_argument("--null", type=float, help="the value under test (default: 0)")
    fit.add_argument("--draws", type=int, help="fixes the Monte Carlo draws")
    _reading(fit)
    mixed = fit.add_argument_group("for a mixed, hypergeometric or bivariate binomial model")
    _comparison(mixed, None, ("groups", "forest", "roc", "profile"))
    _regression(commands.add_parser("regress", help="regression and mixed models, from a formula"))
    _screen(commands.add_parser("screen", help="one regression for each of many genes or assays"))
    return top


def _screen(command: argparse.ArgumentParser) -> None:
    _table(command, subset=False)
    command.add_argument(
        "responses",
        metavar="RESPONSES",
        help="a file of them, with names in its first row and column",
    )
    _model(command, "~ group + offset(log(size))").add_argument(
        "--trials", metavar="COLUMN|FILE", help="of binomial responses"
    )
    command.add_argument(
        "--sizes",
        default="auto",
        metavar="COLUMN|auto|none",
        help="of the samples, for counts (default: estimated, unless there is an offset)",
    )
    command.add_argument("--term", required=True, help="the coefficient or term to test")
    command.add_argument("--method", help="by default hola chooses; or rstar, r, wald, ...")
    command.add_argument("--no-intervals", action="store_true", help="which is much quicker")
    command.add_argument("--plot", metavar="FILE", help="write a plot, as .png, .svg or .pdf")
    command.add_argument("--plot-kind", choices=("volcano", "pvalues"), help="(default: both)")


def _model(command: argparse.ArgumentParser, example: str) -> "argparse._ArgumentGroup":
    model = command.add_argument_group("the model")
    model.add_argument("--formula", required=True, help=f'as "{example}"; it is run as Python code')
    model.add_argument(
        "--family",
        default="normal",
        help="normal (the default), t, binomial, poisson, negative_binomial, beta_binomial, gamma, "
        "beta, lognormal, weibull, generalised_pareto or ordinal",
    )
    model.add_argument("--link", help="such as log or probit (default: R's for the family)")
    model.add_argument("--dispersion", metavar="FORMULA", help='for the spread, such as "~ x"')
    model.add_argument("--zero", metavar="FORMULA", help='for extra zeros, such as "~ 1"')
    model.add_argument("--estimator", choices=("ml", "mean", "median", "reml"), default="ml")
    model.add_argument("--integration", choices=("exact", "quadrature", "laplace"))
    return model


def _regression(command: argparse.ArgumentParser) -> None:
    _table(command)
    model = _model(command, "y ~ x + (1 | group)")
    model.add_argument("--weights", metavar="COLUMN", help="trials, precisions or frequencies")
    asked = command.add_argument_group("what to ask of it")
    asked.add_argument(
        "--method", help="by default hola chooses; or rstar, r, wald, bootstrap, ..."
    )
    asked.add_argument("--anova", action="store_true", help="test each term")
    asked.add_argument("--means", metavar="FACTOR", help="its marginal means; a:b for two factors")
    asked.add_argument("--contrasts", metavar="FACTOR", help="compare each pair of its levels")
    asked.add_argument("--reference", metavar="LEVEL", help="or compare each with this one")
    asked.add_argument(
        "--contrast-weights",
        type=pair,
        action="append",
        metavar="NAME=W1,W2,...",
        help="or take this contrast of them; repeat it for more",
    )
    asked.add_argument(
        "--adjust", choices=("holm", "tukey", "dunnett"), help="the contrasts, for their number"
    )
    asked.add_argument("--slopes", metavar="COVARIATE", help="the linear predictor's slope in it")
    asked.add_argument("--by", metavar="FACTOR", help="contrasts and slopes in each of its levels")
    asked.add_argument("--within", action="store_true", help="adjust within each of those levels")
    asked.add_argument(
        "--at", type=pair, action="append", metavar="NAME=V1,V2,...", help="values for a covariate"
    )
    asked.add_argument(
        "--back", action="store_true", help="carry means and contrasts back from log(y)"
    )
    asked.add_argument("--with-zeros", action="store_true", help="include the extra zeros in means")
    asked.add_argument("--ratios", action="store_true", help="odds ratios, or rate ratios")
    asked.add_argument(
        "--variances", action="store_true", help="standard deviations and correlations"
    )
    asked.add_argument("--predict", metavar="FILE", help="a prediction for each of its rows")
    asked.add_argument("--predict-kind", choices=("mean", "observation", "probabilities"))
    asked.add_argument(
        "--residuals", action="store_true", help="each row's residual and fitted value"
    )
    asked.add_argument(
        "--effects", action="store_true", help="predictions and residuals within groups"
    )
    plots = "means", "contrasts", "slopes", "ratios", "variances", "predictions"
    _pictures(command, ("coefficients", "residuals", *plots))


def _reading(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--measure", help="or, rr or rd from counts; md, smd or rom from means; see the manual"
    )
    command.add_argument("--se-scale", choices=("log", "ratio"), help="of a ratio's standard error")
    named = command.add_argument_group("the column that holds")
    for role, meaning in COLUMN_FLAGS.items():
        if role != "label":  # every command has that
            named.add_argument(f"--{role}", metavar="COLUMN", help=meaning)


def _table(command: argparse.ArgumentParser, subset: bool = True) -> None:
    command.add_argument("file", metavar="FILE", help=_FILE)
    command.add_argument("--sheet", help="of a workbook (default: the first visible one with data)")
    command.add_argument("--encoding", help="of a text file, such as cp1250 (default: detected)")
    if subset:
        command.add_argument(
            "--subset", metavar="CONDITION", help='such as "year > 1960"; it is run as Python code'
        )
    command.add_argument(
        "--level", type=float, default=0.95, help="of the intervals (default: 0.95)"
    )
    command.add_argument("--seed", type=int, default=0, help="for simulation (default: 0)")
    command.add_argument("--json", action="store_true", help="print JSON")
    command.add_argument("--output", metavar="CSV", help="also write the table to this file")


def _common(command: argparse.ArgumentParser) -> None:
    _table(command)
    command.add_argument(
        "--alternative", choices=("two-sided", "less", "greater"), default="two-sided"
    )
    command.add_argument("--all-rows", action="store_true", help="keep rows that look like totals")
    command.add_argument("--label", metavar="COLUMN", help=f"that holds {COLUMN_FLAGS['label']}")
    command.add_argument(
        "--column",
        type=pair,
        action="append",
        default=[],
        metavar="ROLE=COLUMN",
        help="name any other column, as in events_treated=deaths",
    )


def _comparison(
    command: "argparse._ActionsContainer", null: str | None, plots: tuple[str, ...]
) -> None:
    if null:
        command.add_argument("--null", type=float, help=f"the value under test (default: {null})")
    command.add_argument("--methods", nargs="+", metavar="KEY", help="such as dl,hk,rstar; or all")
    command.add_argument("--replicates", type=int, help="for resampling (default: 1999)")
    _pictures(command, plots)


def _pictures(command: "argparse._ActionsContainer", plots: tuple[str, ...]) -> None:
    command.add_argument("--plot", metavar="FILE", help="write a plot, as .png, .svg or .pdf")
    command.add_argument("--plot-kind", choices=plots, help="(default: what suits the model)")
    command.add_argument("--report", metavar="HTML", help="write a report, as one file")
