"""The headline, what reviewers ask for, the forest plot and the report."""

import csv
import html.parser
import itertools
import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import ROOT

import hola
from hola.meta import analyse

R = json.loads((ROOT / "tests" / "peers" / "reviewers.json").read_text())
FORMULA = {"rel": 1e-10}  # both sides are closed forms
ITERATED = {"rel": 1e-6, "abs": 1e-8}


@pytest.fixture(scope="module")
def bcg():
    return analyse(R["bcg"], methods="dl,reml,rstar", subgroup="alloc", replicates=99)


@pytest.mark.parametrize("name", R["counts"])
def test_mantel_haenszel_and_peto(name):
    method, measure = ("peto", "or") if name == "peto" else ("mh", name)
    found = analyse(R["rates" if name == "irr" else "tables"], measure=measure, methods=method)
    row = found.methods[method].to_dict()
    assert {key: row[key] for key in R["counts"][name]} == pytest.approx(
        R["counts"][name], **FORMULA
    )


def test_pooling_counts_needs_counts():
    with pytest.raises(hola.HolaError, match="needs both arms' counts"):
        analyse("example:anaesthesia", methods="mh")


@pytest.mark.parametrize("measure", R["effects"])
def test_proportions_means_and_ratios_of_means(measure):
    case = R["effects"][measure]
    found = hola.meta.studies(case["data"], measure="rom" if measure == "rom" else None)
    assert [*found.y, *found.v] == pytest.approx(
        case["result"]["y"] + case["result"]["v"], **FORMULA
    )


@pytest.mark.parametrize("kind", ["leave_one_out", "cumulative"])
def test_sensitivity_analyses(bcg, kind):
    found = bcg.leave_one_out() if kind == "leave_one_out" else bcg.cumulative("year")
    for method, figures in R[kind].items():
        for name, values in figures.items():
            own = [getattr(group.methods[method], name) for group in found.groups.values()]
            assert own == pytest.approx(values, **ITERATED)
    rest = {name: values[:-1] for name, values in R["bcg"].items()}
    alone = analyse(rest, methods="rstar").methods["rstar"]
    if kind == "leave_one_out":
        assert [*found.groups.values()][-1].methods["rstar"].lower == pytest.approx(alone.lower)


def test_subgroups_and_their_difference(bcg):
    for name, row in R["subgroups"].items():
        own = bcg.subgroups.within.groups[name].methods["dl"]
        assert (own.estimate, own.se) == pytest.approx((row["estimate"], row["se"]), **FORMULA)
    found = {key: bcg.subgroups.tests[key].pvalue for key in R["difference"]}
    assert found == pytest.approx(R["difference"], **ITERATED)
    regression = analyse(R["bcg"], "y ~ alloc", methods="dl").fit
    joint = regression.test(list(regression.labels[1:3]))
    assert bcg.subgroups.tests["restricted"].pvalue == pytest.approx(joint.pvalue, **ITERATED)


def test_eggers_test_and_its_caution(bcg):
    found = vars(bcg.egger())
    assert {key: found[key] for key in R["egger"]} == pytest.approx(R["egger"], **FORMULA)
    for count, cautions in (9, True), (10, False):
        few = analyse({name: x[:count] for name, x in R["bcg"].items()}, methods="dl")
        assert ("fewer than 10" in str(few.egger())) == cautions


def test_the_headline_comes_first_on_the_natural_scale(command):
    files = ROOT / "tests" / "files"
    text = command("meta", "example:diuretics", "--methods", "rstar,reml")[1]
    headline = " ".join(text.split("\n\n")[1].split())
    assert headline.startswith("Pooled odds ratio 0.596, 95% interval 0.345 to 1.04, p = 0.0650")
    assert "I2 = 71%" in headline and "prediction" in headline and "otherwise" in headline
    found = json.loads(command("meta", files / "proportions.csv", "--methods", "dl", "--json")[1])
    assert found["methods"]["dl"]["estimate"] == pytest.approx(-2.46878, abs=1e-5)
    assert found["headline"][0].startswith("Pooled proportion 0.0781")


@pytest.mark.parametrize("count", [3, 60])
def test_no_text_of_a_forest_plot_overlaps_or_leaves_the_figure(count):
    rng = np.random.default_rng(0)
    labels = [f"Исследование {k} " + "of a collaborative group " * (k % 5) for k in range(count)]
    events = dict(zip(("ai", "ci"), rng.integers(0, 900, (2, count)), strict=True))
    table = {"study": labels, **events, "n1i": [12000] * count, "n2i": [9000] * count}
    ax = analyse(table, methods="dl").forest_plot()
    ax.figure.canvas.draw()
    boxes = [
        t.get_window_extent().padded(-1) for t in (*ax.texts, *ax.get_xticklabels()) if t.get_text()
    ]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert f"{events['ai'][0]}/12000" in [text.get_text() for text in ax.texts]
    plt.close(ax.figure)


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), set(), ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links |= {value for name, value in attributes if name.endswith(("src", "href"))}

    def handle_data(self, data):
        self.text += data


def test_a_report_holds_everything_and_users_text_stays_text(command, tmp_path):
    table, report, out = tmp_path / "t.csv", tmp_path / "r.html", tmp_path / "o.csv"
    rows = [f"<script>{k % 5}</script>,<img src=x>{k % 2},{k / 7:.2f},0.{k + 1}" for k in range(6)]
    table.write_text("\n".join(["study,<b>,yi,vi", *rows]))
    flags = "--subgroup", "<b>", "--methods", "rstar,reml", "--replicates", 19, "--leave-one-out"
    assert command("meta", table, *flags, "--report", report, "--output", out)[0] == 0
    page = Page(report)
    assert "svg" in page.tags and not page.tags & {"script", "img", "b"}
    assert all(link.startswith(("#", "data:")) for link in page.links)
    wanted = "Pooled effect", "more than one row", "Egger", "Skovgaard (1996)", hola.__version__
    assert all(text in page.text for text in (*wanted, f"hola meta {table} --subgroup '<b>'"))
    assert page.text.count("<script>3</script>") >= 3  # the plot, the data, and leaving it out
    parts = {row["part"] for row in csv.DictReader(out.read_text().splitlines())}
    assert parts == {"", "subgroup", "subgroup difference", "leave_one_out"}


def test_other_results_have_reports_too(tmp_path):
    results = {
        "Control rate": hola.meta.control_rate("example:hypertension", methods="wls,wald"),
        "by alloc": hola.meta.analyse_groups(R["bcg"], "alloc", methods="dl"),
        "formula='y ~ year'": analyse(R["bcg"], "y ~ year", methods="dl"),
    }
    for text, result in results.items():
        result.report(tmp_path / "r.html")
        assert text in Page(tmp_path / "r.html").text


def test_a_refusal_leaves_no_file(command, tmp_path):
    files = (
        "--output",
        tmp_path / "o.csv",
        "--report",
        tmp_path / "r.html",
        "--plot",
        tmp_path / "p.png",
    )
    status = command("meta", "example:bcg", "--methods", "dl", *files, "--plot-kind", "bubble")[0]
    assert status == 2 and not list(tmp_path.iterdir())
