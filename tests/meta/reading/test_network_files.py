"""Networks, diagnostic studies and workbooks as people save them. Nothing is left out in silence.

The figures are metafor's by REML, or lme4's, and hold to their last printed digit.
"""

import dataclasses
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from common import ROOT, printed

import hola
from hola import meta
from hola._tables.reader import as_table
from hola.meta._grouped.inconsistency import inconsistency
from hola.meta._grouped.network import _treatments, network_setup
from hola.meta._reading.networks.by_arm import read_trials
from hola.meta._reading.studies import Choices

FILES = ROOT / "tests" / "files"


def frame(name):
    return pd.read_csv(FILES / f"{name}.csv")


def network(data, **options):
    return meta.network(data, methods="reml", **options)


def figures(result, term):
    return result.terms[term].estimate, result.terms[term].se


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "reference", "trials", "term", "estimate", "se"),
    [
        ("net-bugs-arms", "1", 5, "3", "0.9615", "0.3131"),
        ("net-author-year", None, 5, "A", "0.6653", "0.2218"),
        ("net-row-id", None, 4, "B", "-0.2775", "0.1362"),
        ("net-baseline-rows", None, 5, "A", "-0.6226", "0.1248"),
        ("net-wide-rates", None, 4, "C", "-0.0261", "0.1395"),
        ("net-study-once", None, 4, "B", "0.6489", "0.2964"),
    ],
)
def test_layouts_of_a_network(name, reference, trials, term, estimate, se):
    for data in FILES / f"{name}.csv", frame(name):
        found = network(data, reference=reference)
        assert (found.k, *figures(found, term)) == (trials, printed(estimate), printed(se))


@pytest.mark.parametrize(
    "spelling", ["{0}..{1}.", "{0}_{1}", "{0}.{1}", "Arm {1} {0}", "{0} (arm {1})", "{0}{2}"]
)
def test_ways_of_numbering_arms(spelling):
    table = frame("net-bugs-arms")
    table.columns = [*(spelling.format(x, k, "_ABC"[k]) for k in (1, 2, 3) for x in "trn"), "na"]
    assert figures(network(table, reference="1"), "3") == (printed("0.9615"), printed("0.3131"))


@pytest.mark.parametrize(
    "columns",
    [
        {"events": "k", "time": "w"},
        {"events": "k1", "time": "w2"},
        {"events1": "k1", "events2": "k2", "time1": "w1", "time2": "w2"},
        {"events_treated": "k1", "events_control": "k2", "time": "w"},
    ],
)
def test_ways_of_naming_numbered_columns(columns):
    table = frame("net-wide-rates").set_axis(
        ["study", "treat1", "treat2", "w1", "w2", "k1", "k2"], axis=1
    )
    assert figures(network(table, **columns), "B") == (printed("-0.0776"), printed("0.1203"))


def test_baselines_as_zeros_and_as_bugs_has_them():
    long = frame("net-baseline-rows")
    expected = figures(network(long), "B")
    assert figures(network(long.fillna({"diff": 0})), "B") == pytest.approx(expected)
    assert figures(network(long.sort_values("treatment")), "B") == pytest.approx(expected)
    arms = long.assign(arm=long.groupby("study").cumcount() + 1)
    wide = arms.pivot(index="study", columns="arm", values=["treatment", "diff", "std.err"])
    wide.columns = [f"{x}[,{k}]" for x in ("t", "y", "se") for k in (1, 2, 3)]
    wide = wide.assign(V=wide["se[,1]"] ** 2).drop(columns=["y[,1]", "se[,1]"])
    assert figures(network(wide), "B") == pytest.approx(expected)
    with pytest.raises(hola.HolaError, match="'Abel 2001' has 3 arms.*own standard error"):
        network(long.assign(**{"std.err": long["std.err"].mask(long["diff"].isna())}))
    with pytest.raises(hola.HolaError, match="'Eng 2011' has no such row"):
        network(long.drop(index=11))


@pytest.mark.long
def test_one_authors_trials_are_kept_apart():
    table = frame("net-author-year")
    table.loc[2, "treatment"] = "C"  # so that no repeated treatment gives them away
    assert network(table).k == 5
    wide = frame("net-wide-rates").assign(study=["Abel", "Abel", "Cole", "Diaz"])
    with pytest.warns(hola.HolaWarning, match="'Abel' are on more than one row"):
        assert network(wide).k == 4


@pytest.mark.long
def test_a_row_number_beside_incomplete_trials_is_doubted():
    with pytest.warns(hola.HolaWarning, match="'Abel 2001'.*share an arm"):
        network(frame("net-row-id").drop(index=2))


@pytest.mark.long
def test_a_subset_sees_a_study_that_is_named_once():
    found = network(FILES / "net-study-once.csv", subset="study != 'Baum 2003'")
    assert [trial.treatments for trial in found.trials] == [
        ["Placebo", "A"], ["Placebo", "B"], ["A", "B"]
    ]  # fmt: skip


@pytest.mark.parametrize("slip", ["Placebo.", "Plac ebo", "Plaecbo", "Placbo"])
def test_a_mistyped_treatment_is_doubted(slip):
    table = frame("net-author-year")
    table.loc[4, "treatment"] = slip
    with pytest.warns(hola.HolaWarning, match="different levels"):
        network(table)


def test_treatments_that_only_look_alike_are_not():
    names = {"Placebo": "Vitamin C", "A": "Vitamin D", "B": "Vitamin D+"}
    assert network(frame("net-author-year").replace(names)).k == 5


def test_what_is_left_out_is_beside_the_headline(command, tmp_path):
    trials = "study,events1,n1,events2,n2,events3,n3\na,3,20,5,20,9,20\nb,4,30,9,30,,\nc,,9,1,9,,\n"
    (path := tmp_path / "trials.csv").write_text(trials)
    above_the_tables = command("meta", path, "--methods", "dl")[1].partition("Columns:")[0]
    assert "'events3', 'n3'" in above_the_tables and "row 3" in above_the_tables
    found = json.loads(command("meta", path, "--methods", "dl", "--json")[1])
    assert sum("Left out" in x or "Not read" in x for x in found["notes"]) == 2
    table = frame("net-bugs-arms")
    table.loc[0, "t[,3]"] = np.nan
    assert "row 1 has no value for 't'" in network(table).headline[-1]


@pytest.mark.slow
def test_the_inconsistency_test_allows_for_heterogeneity():
    rng, rejected = np.random.default_rng(0), []
    designs = [[0, k] for k in range(1, 12)] + [rng.choice(12, 2, False) for _ in range(50)]
    labels = {"study": np.repeat(range(len(designs)), 2), "treatment": np.ravel(designs)}
    read = read_trials(as_table(labels | {"mean": [0] * 122, "se": [0.2] * 122}), {}, Choices())
    data = network_setup(read, _treatments(read.trials, None)).data
    for _ in range(300):
        y = rng.normal(0, np.sqrt(0.08 + 0.1), data["y"].shape)
        tests = inconsistency({**data, "y": y}, read.trials, False)
        rejected.append([tests[name].pvalue < 0.05 for name in ("f", "q")])
    by_f, by_q = np.mean(rejected, axis=0)
    # With equal variances F is exact, and 300 trials have an error of 0.013.
    assert tests["f"].df + 11 > 30 and 0.02 < by_f < 0.085 and by_q > 0.7
    table = labels | {"mean": rng.normal(0, 0.3, 122), "se": [0.2] * 122}
    assert "by F between designs" in network(table).headline[-1]


@pytest.mark.parametrize("name", ["nA", "na", "NR", "none"])
def test_a_name_that_looks_like_a_missing_value(name, tmp_path):
    (path := tmp_path / "x.csv").write_text(
        (FILES / "header-nA.csv").read_text().replace("nA", name)
    )
    row = meta.analyse(path, methods="reml").methods["reml"]
    assert (row.estimate, row.se) == (printed("0.2070"), printed("0.0915"))


@pytest.mark.parametrize("label", ["Abel", "Abel et al 2001"])
def test_columns_lined_up_by_hand(label, tmp_path):
    text = (FILES / "dta-tabs-and-spaces.txt").read_text().replace("Abel", label)
    (path := tmp_path / "x.txt").write_text(text)
    table = as_table(path)
    assert table.texts("Study")[0] == label and table.numbers("FN").tolist() == [9, 51, 10, 3]


@pytest.mark.long
def test_nested_ids_as_one_factor():
    found = meta.mixed(
        FILES / "mixed-reused-ids.csv", "y ~ factor(centre) + arm + (1 | centre:id)", methods="reml"
    )
    row = found.methods["reml"]
    assert (found.setup.groups, row.estimate, row.se) == (12, printed("1.714"), printed("1.002"))


def test_rs_spellings_of_a_factor():
    table = {"y": [1, 2, 4, 3, 7, 5], "v": [1] * 6, "x": [1, 1, 2, 2, 5, 5]}
    found = [meta.analyse(table, f"y ~ {f}(x)", methods="dl") for f in ("C", "factor", "as.factor")]
    assert [x.methods["dl"].estimate for x in found] == pytest.approx([4.5] * 3)


def saved(book, folder):
    book.save(path := folder / "book.xlsx")
    return path


@pytest.mark.long
def test_a_merged_cell_holds_for_all_its_rows(tmp_path):
    rows = [[f"s{k // 4}", k % 7 / 10, 0.1] for k in range(48)]
    sheet = (book := openpyxl.Workbook()).active
    for row in ["study", "yi", "vi"], *rows:
        sheet.append(row)
    for k in range(2, 50, 4):
        sheet.merge_cells(f"A{k}:A{k + 3}")
        sheet.merge_cells(f"C{k}:C{k + 1}")
    table = as_table(saved(book, tmp_path))
    assert [list(row) for row in zip(*table.columns.values(), strict=True)] == rows
    as_csv = pd.DataFrame(rows, columns=["study", "yi", "vi"])
    as_csv = as_csv.assign(study=as_csv.study.mask(as_csv.study.duplicated()))
    found = meta.clustered(as_csv, cluster="study", methods="reml")
    assert (found.k, found.setup.groups) == (48, 12)


def test_hidden_sheets_and_rows(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me", "first"])
    for title, mean in ("old", 5), ("Final", 0):
        sheet = book.create_sheet(title)
        for row in (
            ["study", "yi", "vi"],
            *([f"s{k}", mean + k / 10, 0.1] for k in (0, 4, 1, 3, 2.5)),
        ):
            sheet.append(row)
    book["old"].sheet_state, sheet.row_dimensions[3].hidden = "hidden", True
    found = meta.analyse(saved(book, tmp_path), methods="dl")
    assert found.methods["dl"].estimate == pytest.approx(0.21)
    assert "'Final', and not 'old' (hidden)" in found.headline[-1]
    assert any("hides the lines 3" in note for note in found.notes)


@pytest.mark.parametrize("blank", [False, True])
def test_repeated_diagnostic_studies_are_warned_of(blank, monkeypatch):
    unfitted = dataclasses.make_dataclass("Unfitted", ["rows", "call"])
    read_only = lambda setup, *_, **__: unfitted(setup.rows, "")
    monkeypatch.setattr("hola.meta._grouped.two_by_two.Diagnostic.of", read_only)
    table = frame("dta-repeated")
    table["study"] = table.study.mask(table.study.duplicated() & blank)
    with pytest.warns(hola.HolaWarning, match="'Abel 2001', 'Baum 2003' are on more.*'cutoff'"):
        assert meta.diagnostic(table).rows == 8
