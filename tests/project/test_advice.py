"""Each message that recommends a flag or a method is provoked, and its advice is followed."""

import ast
import re
import shlex
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import LINEAR, META, ROOT, linear_data, simulated, studies
from hard_models import LH, PEAKS, SERIES, TWO_PEAKS, given_the_last

import hola
from hola.toolkit import collect_warnings

FILES = ROOT / "tests" / "files"
EFFECTS = "a,0.1,0.04\nb,0.5,0.02\nc,0.9,0.05\nd,0.2,0.03\n"
TRIALS = "study,ai,n1i,ci,n2i\na,3,40,9,41\nb,8,60,11,63\nc,20,90,21,80\nd,9,33,16,35\n"
ACCURACY = "a,47,101,9,738\nb,126,272,51,1543\nc,19,12,10,192\nd,36,78,3,276\n"
ARMS = (FILES / "net-author-year.csv").read_text()
TWICE = "study,outcome,treatment,events,n\n" + "".join(
    f"{s},{o},{t},{5 + 3 * i + 2 * j + k * (i + 2)},60\n"
    for i, s in enumerate("abc")
    for j, o in enumerate(["pain", "sleep"])
    for k, t in enumerate("PA")
)
OUTCOMES = "study,kind,yi,vi\n" + "".join(
    f"{s},{k},{(3 * i + 5 * j) % 7 / 5},0.05\n"
    for i, s in enumerate("abcde")
    for j, k in enumerate("xy")
)
APART = "study,kind,yi,vi\n" + "".join(
    f"{i},{'xy'[i % 2]},{i * i % 7 / 5},0.05\n" for i in range(8)
)
REVMAN = "Name,Effect Estimate,SE,CI Start,CI End\nA,0.7,0.2,0.47,1.04\nB,0.5,0.3,0.28,0.9\n"
COCHRANE = "Analysis group,Analysis number,Study,Experimental cases,Experimental N,Control cases,"
COCHRANE += "Control N\n1,1,A,4,123,11,139\n1,1,B,6,306,29,303\n"
RATIOS = "study,estimate,lower,upper\na,2,1,4\nb,3,1,9\nc,1.5,0.5,4.5\n"
CLUSTERED = "meta --cluster study --outcome kind"
PRINTED = None  # follow each command that the message prints
LONG = pytest.mark.long

# A phrase of the message; a file and a command that provoke it; and the command as advised.
COMMANDS = [
    ("--all-rows keeps it", TRIALS + "Total,40,223,57,219\n", "meta", "meta --all-rows"),
    ("--all-rows keeps it", TRIALS + "Total,40,223,57,219\n", "crr", "crr --all-rows"),
    ("--all-rows keeps it", ARMS.replace("Diaz", "All"), "network", "network --all-rows"),
    pytest.param(
        "--all-rows keeps it",
        f"study,TP,FP,FN,TN\n{ACCURACY}e,228,463,73,2749\n",
        "diagnostic",
        "diagnostic --all-rows",
        marks=LONG,
    ),
    pytest.param(
        "To keep one of its values",
        (FILES / "dta-repeated.csv").read_text(),
        "diagnostic",
        PRINTED,
        marks=LONG,
    ),
    pytest.param(
        "--column ROLE=NAME names them",
        f"study,hit,FP,FN,TN\n{ACCURACY}",
        "diagnostic",
        "diagnostic --column tp=hit",
        marks=LONG,
    ),
    ("as a proportion, run", "TP,FP,FN,TN\n8,0,4,50\n20,0,2,30\n5,0,9,7\n", "diagnostic", PRINTED),
    ("if they are separate trials", TWICE, "network", PRINTED),
    (
        "could each be the events",
        TWICE.replace("outcome", "k")
        .replace("events", "j")
        .replace("pain", "1")
        .replace("sleep", "1"),
        "network",
        "network --column events=j --subset j<14",
    ),
    (
        "--column ROLE=NAME names them",
        ARMS.replace("treatment", "what"),
        "network",
        "network --column treatment=what",
    ),
    (
        "choose one by --subset",
        "study,o,treat1,treat2,TE,seTE\na,1,A,P,0.1,0.2\na,2,A,P,0.3,0.2\nb,1,A,P,0.7,0.3\n",
        "network",
        "network --subset o==1",
    ),
    ("For one analysis of each value", OUTCOMES, "meta", PRINTED),
    ("Run one of", "study,OR,se\na,2,0.5\nb,3,0.2\n", "meta", PRINTED),
    ("Run one of", "y,v,se\n1,9,0.5\n2,4,0.3\n", "meta", PRINTED),
    ("Run one of", "Red deaths,Red n,Blue deaths,Blue n\n3,40,9,41\n8,60,11,63\n", "meta", PRINTED),
    ("For each of them, run", COCHRANE + "1,2,A,1,9,2,9\n1,2,B,3,9,2,9\n", "meta", PRINTED),
    (
        "one outcome, by --subset",
        COCHRANE + "1,1,A,1,9,2,9\n",
        "meta",
        "meta --subset '`Control N`>9'",
    ),
    (
        "Then name the columns",
        REVMAN,
        "meta",
        'meta --ratio "Effect Estimate" --lower "CI Start" --upper "CI End"',
    ),
    (
        "--effect with --variance or --se",
        "s,a,b\n" + EFFECTS,
        "meta",
        "meta --effect a --variance b",
    ),
    ("--measure effect takes it", RATIOS, "meta", "meta --measure effect"),
    ("Then use --ratio", RATIOS, "meta --measure effect", "meta --ratio estimate"),
    (
        "also allow --measure",
        "ai,n1i,ci,n2i,t1i,t2i\n3,40,9,41,80,90\n8,60,11,63,99,98\n",
        "meta",
        "meta --measure irr",
    ),
    (
        "no covariates, and --measure",
        TRIALS,
        "meta --measure rr --methods peto",
        "meta --measure or --methods peto",
    ),
    (
        "Leave out --hypergeometric",
        "ai,n1i,ci,n2i\n0,20,4,20\n0,15,3,15\n",
        "meta --hypergeometric",
        "meta --methods peto",
    ),
    (
        "and not in --subgroup",
        OUTCOMES,
        "meta --formula y~kind --subgroup kind",
        "meta --formula y~kind",
    ),
    ("--rho states it", OUTCOMES, "meta --cluster study", "meta --cluster study --rho 0.5"),
    pytest.param(
        "give --rho or --covariances",
        OUTCOMES,
        CLUSTERED + " --structure diagonal",
        CLUSTERED + " --structure diagonal --rho 0.5",
        marks=LONG,
    ),
    pytest.param(
        "Choose --structure diagonal or compound",
        APART,
        CLUSTERED,
        CLUSTERED + " --structure diagonal",
        marks=LONG,
    ),
    pytest.param(
        "Choose --structure diagonal.",
        APART,
        CLUSTERED + " --structure compound",
        CLUSTERED + " --structure diagonal",
        marks=LONG,
    ),
    pytest.param(
        "Choose --structure compound",
        OUTCOMES.replace(",y,", ",x,", 4),
        CLUSTERED + " --rho 0.2",
        CLUSTERED + " --rho 0.2 --structure compound",
        marks=LONG,
    ),
    (
        "see --form ratio",
        "eta,xi,var.eta,cov,var.xi\n"
        + "".join(f"{k % 3 / 5},{k / 2},0.1,-0.04,0.04\n" for k in range(6)),
        "crr",
        "crr --form ratio",
    ),
    (
        "name columns by --entry",
        "k\n1\n0\n4\n",
        "fit poisson_regression --effect k",
        "fit poisson_regression --entry y=k",
    ),
    (
        "hola regress FILE --formula",
        (FILES / "mixed-reused-ids.csv").read_text(),
        "fit linear_mixed --formula 'y ~ arm + (1 | centre/id)'",
        "regress --formula 'y ~ arm + (1 | centre/id)' --family normal --method wald",
    ),
    (
        "(or --estimator mean)",
        "y,x\n0,1\n0,2\n0,3\n1,4\n1,5\n1,6\n",
        "regress --formula y~x --family binomial --method wald",
        "regress --formula y~x --family binomial --estimator mean",
    ),
]


def quickly(words):
    """The advice is about reading the file, so one method will do."""
    if {"--methods", "regress"} & {*words} or words[:2] == ["fit", "poisson_regression"]:
        return words
    normal = words[0] in ("network", "fit") or "--cluster" in words
    return [*words, "--methods", "reml" if normal else "wald"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("phrase", "content", "first", "advised"), COMMANDS, ids=lambda x: str(x)[:20]
)
def test_a_commands_advice(phrase, content, first, advised, command, tmp_path):
    (path := tmp_path / "table.csv").write_text(content)

    def with_file(line):
        words = shlex.split(line)
        place = 1 + (words[0] == "fit")
        return [*words[:place], str(path), *words[place:]]

    _, out, errors = command(*quickly(with_file(first)))
    assert phrase in " ".join((out + errors).split())
    lines = re.findall(r"\bhola ((?:meta|network|diagnostic) /.*?)(?:; or|\s#|$)", errors, re.M)
    followed = [with_file(advised)] if advised else [shlex.split(line) for line in lines]
    assert followed
    for words in followed:
        status, out, errors = command(*quickly(words))
        assert status == 0 and re.search(r"\d\.\d{4}\b|\de-\d\d", out), errors  # a p-value


def test_the_advice_on_a_workbook(command, tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    for sheet, shift in (book.active, 0), (book.create_sheet("second"), 1):
        for row in (
            ["study", "yi", "vi"],
            *([k, y + shift, 1] for k, y in zip("abc", (0, 3, 9), strict=True)),
        ):
            sheet.append(row)
    book.active.row_dimensions[4].hidden = True
    book.save(path := tmp_path / "book.xlsx")
    said = lambda *flags: " ".join(command("meta", path, "--methods", "dl", *flags)[1].split())
    assert "see --sheet" in said() and "Pooled effect 5.00" in said("--sheet", "second")
    assert "use --subset" in said() and "Pooled effect 1.50" in said("--subset", "study != 'c'")


def pareto():
    """A generalised Pareto sample with a negative shape, so that its support moves."""
    base = lambda p, y: 1 + p["shape"] * y / p["scale"]
    draw = lambda p, u: p["scale"] * (u ** -p["shape"] - 1) / p["shape"]
    model = hola.Model(
        {"scale": hola.positive(), "shape": hola.real()},
        loglik=lambda p, d: -jnp.log(p["scale"]) - (1 + 1 / p["shape"]) * jnp.log(base(p, d["y"])),
        simulate=lambda key, p, d: {"y": draw(p, jax.random.uniform(key, d["y"].shape))},
        pivot=lambda p, d: jnp.log(base(p, d["y"])) / p["shape"],
    )
    return model.fit({"y": draw({"scale": 1, "shape": -0.25}, np.arange(0.5, 40) / 40)})


def series():
    def simulate(key, p, d):
        step = lambda last, z: (p["c"] + p["phi"] * last + p["var"] ** 0.5 * z,) * 2
        return {"y": jax.lax.scan(step, 2.4, jax.random.normal(key, d["y"].shape))[1]}

    loglik = lambda p, d: given_the_last(p, d).log_prob(d["y"]).sum()
    test = hola.Model(SERIES, loglik=loglik, simulate=simulate).fit({"y": LH}).test("phi", 0.8)
    assert test.pvalue == pytest.approx(0.304, abs=0.05)  # a bootstrap in NumPy; r gives 0.08
    return test


def pairs():
    params = {"var": hola.positive(), "mu": hola.real((45, 1))}
    model = hola.Model(params, distribution=lambda p, d: hola.Normal(p["mu"], var=p["var"]))
    return model.fit({"y": np.tile([0.0, 2**0.5], (45, 1))})


def signal(count):
    make = lambda p, d: hola.Poisson(20 + p["signal"])
    return hola.Model({"signal": hola.nonnegative()}, distribution=make).fit({"y": [count]})


def only_a_loglik(**more):
    loglik = lambda p, d: jnp.log(p["rate"]) - p["rate"] * d["y"]
    return hola.Model({"rate": hola.positive()}, loglik=loglik, **more).fit({"y": LH})


PIVOT = {"pivot": lambda p, d: p["rate"] * d["y"]}
homogeneous = lambda: META.fit({"y": [0.1, 0.2, 0.0, 0.1], "v": [0.1, 0.2, 0.1, 0.01]})
linear = lambda estimator="ml", size=3: LINEAR.fit(linear_data(4 * size, size), estimator)
merged = lambda: LINEAR.fit({**linear_data(), "X": linear_data()["X"] @ [[1, 0], [0, 1], [0, 1]]})

# A phrase of the message, a call that provokes it, and the calls as advised.
CALLS = [
    (
        "The default takes another method",
        lambda: pareto().test("shape", -0.45, "rstar"),
        lambda: pareto().test("shape", -0.45),
    ),
    (
        "simulate= in its place",
        lambda: (
            hola.Model(SERIES, distribution=given_the_last).fit({"y": LH}).test("phi", 0, "rstar")
        ),
        series,
    ),
    (
        "has only a loglik",
        lambda: only_a_loglik().test("rate", 1, "rstar"),
        lambda: only_a_loglik().test("rate", 1, "wald"),
    ),
    (
        "Give the model pivot=",
        lambda: only_a_loglik().test("rate", 1, "tem"),
        lambda: only_a_loglik(**PIVOT).test("rate", 1, "tem"),
    ),
    (
        'method="tem" gives',
        lambda: only_a_loglik(**PIVOT).test("rate", 1),
        lambda: only_a_loglik(**PIVOT).test("rate", 1, "tem"),
    ),
    (
        "needs continuous data",
        lambda: signal(30).test("signal", 5, "tem"),
        lambda: signal(30).test("signal", 5, "rstar"),
    ),
    (
        'all the same, use method="r"',
        lambda: signal(4).confint("signal"),
        lambda: signal(4).confint("signal", method="r"),
    ),
    (
        'Use method="score"',
        lambda: linear("mean").test("var", 1, "r"),
        lambda: linear("mean").test("var", 1, "score"),
    ),
    (
        "tests a location beside",
        lambda: linear().test("beta[1]", 0, "near_optimal"),
        lambda: linear().test("beta[1]", 0, "rstar"),
    ),
    (
        "The default allows for that",
        lambda: homogeneous().test("tau2", 0.1, "rstar"),
        lambda: homogeneous().test("tau2", 0.1),
    ),
    (
        "start=result.better_start",
        lambda: TWO_PEAKS.fit(PEAKS).confint("m"),
        lambda: TWO_PEAKS.fit(
            PEAKS, start=said_by(lambda: TWO_PEAKS.fit(PEAKS).confint("m"))[1].better_start
        ).confint("m"),
    ),
    pytest.param(
        "nuisance parameters. The default takes another method",
        lambda: pairs().test("var", 1, "rstar"),
        lambda: pairs().test("var", 1),
        marks=LONG,
    ),
    pytest.param(
        "Bartlett's correction takes at most",
        lambda: linear(size=50).test("beta[1]", 0, "bartlett"),
        lambda: linear(size=50).test("beta[1]", 0, "rstar"),
        marks=LONG,
    ),
    pytest.param(
        "needs the smaller fit",
        lambda: linear().compare(merged(), "rstar"),
        lambda: said_by(lambda: linear().compare(merged(), "r"))[1],
        marks=LONG,
    ),
]


def said_by(call):
    with collect_warnings() as said:
        try:
            result = call()
        except hola.HolaError as error:
            return str(error), None
    return " ".join([*said, result.note]), result


@pytest.mark.parametrize(
    ("phrase", "first", "advised"), CALLS, ids=lambda x: x if isinstance(x, str) else ""
)
def test_a_calls_advice(phrase, first, advised):
    assert phrase in said_by(first)[0]
    found = advised()
    assert found.status.sound and np.isfinite(getattr(found, "pvalue", None) or found.upper)


def test_more_draws_lift_the_cap(monkeypatch):
    monkeypatch.setattr("hola._inference.draws.TARGET_ERROR", 1e-5)
    monkeypatch.setattr("hola._inference.draws.MAX_ROUNDS", 2)
    test = lambda draws: simulated(META).fit(studies("diuretics"), draws=draws).test("beta")
    said, capped = said_by(lambda: test(None))
    assert "a larger draws=" in said
    assert test(20_000).status.sound and test(20_000).mc_error < capped.mc_error


def messages():
    """Every text in the package, with {} for what is filled in."""
    for path in Path(hola.__file__).parent.glob("**/*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        skipped = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}  # docstrings
        skipped |= {id(x) for node in nodes if isinstance(node, ast.JoinedStr) for x in node.values}
        for node in nodes:
            if isinstance(node, ast.JoinedStr):
                yield "".join(x.value if isinstance(x, ast.Constant) else "{}" for x in node.values)
            elif isinstance(getattr(node, "value", None), str) and id(node) not in skipped:
                yield node.value


def test_no_advice_goes_untested():
    verbs = r"\b([Uu]se|[Cc]hoose|[Tt]ry|see|give|by|Leave out|columns:)"
    advises = re.compile(
        rf'{verbs} (one by |it by )?(--[a-z]|method=")|--\S+ (\w+ )?(keep|take|state|name)s '
    )
    tested = [getattr(case, "values", case)[0] for case in COMMANDS + CALLS]
    tested += ["see --sheet", "or use --subset"]  # of a workbook
    found = [text for text in messages() if advises.search(text)]
    assert len(found) > 20
    assert [text for text in found if not any(phrase in text for phrase in tested)] == []
