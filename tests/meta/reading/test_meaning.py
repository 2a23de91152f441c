"""Analysts' own files mean what their authors meant, or are refused with the way forward.

The files in files/ are made up. Their figures are DerSimonian and Laird's, by metafor.
"""

import decimal
import json
import shlex

import numpy as np
import pandas as pd
import polars
import pytest
from common import ROOT, printed

import hola
from hola.meta import analyse, studies

FILES = ROOT / "tests" / "files"


def dl(data, *formula, **options):
    path = FILES / f"{data}.csv" if isinstance(data, str) and ":" not in data else data
    result = analyse(path, *formula, methods="dl", **options)
    return result.methods["dl"], " ".join(result.notes)


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (path := tmp_path / "my table.csv").write_text(text, "utf-8")
        return path

    return saved


@pytest.mark.parametrize(
    ("name", "estimate", "note"),
    [
        ("total_row", "-0.172", "'Total (95% CI)'"),
        ("pooled_hr", "-0.172", "'Pooled HR'"),
        ("ratios", "-0.001", "read as a ratio"),
        ("prevalence_time", "-2.69", "--measure rate"),
        ("proportions", "-2.46878", ""),
        *((name, "-0.632541", "") for name in ("names", "slash", "two_row_header")),
        *((name, "0.185513", "95%") for name in ("limits_names", "hr_cell")),
        ("mean_pm_sd", "-0.679743", "standard deviation"),
        ("empty_study", "-0.21465", "row 3"),
    ],
)
def test_files(name, estimate, note):
    row, notes = dl(name)
    assert row.estimate == printed(estimate) and note in notes


POOLED = (FILES / "pooled_hr.csv").read_text()


@pytest.mark.parametrize("heading", ["Study", "Authors", "Quelle"])
@pytest.mark.parametrize(
    "label",
    ["Overall, DL (I2 = 0%)", "D+L pooled ES", "Subgroup, IV", "All studies", "Gesamt", "合計", ""],
)
def test_a_summary_row_under_any_name(saved, heading, label):
    path = saved(POOLED.replace("Study", heading).replace("Pooled HR", label))
    row, notes = dl(path)
    assert row.pvalue == printed("0.0442") and "pooled result" in notes
    assert dl(path, all_rows=True)[0].pvalue == printed("0.0040")


def test_studies_are_not_taken_for_summaries(saved):
    for label in "Overall 1990", "Combined therapy trial":
        text = POOLED.replace('"Pooled HR",0.84,0.71,0.99', f"{label},1.4,0.8,2.45")
        assert len(studies(saved(text)).y) == 5
    assert "is it a study?" in dl(saved(POOLED.replace("Pooled HR", "Elm 2020")))[1]
    rng = np.random.default_rng(0)
    v = rng.uniform(0.02, 0.5, (300, 5)).round(2)
    y = (rng.normal(size=v.shape) * np.sqrt(v + 0.05)).round(2)
    assert sum(len(studies({"y": a, "v": b}).y) < 5 for a, b in zip(y, v, strict=True)) <= 1


def test_totals_and_subtotals_of_counts(saved):
    rows = [
        "a,1,10,2,11",
        "b,3,20,4,21",
        "Teil,4,30,6,32",
        "c,2,9,5,8",
        "d,1,7,1,9",
        "Σ,7,46,12,49",
    ]
    assert studies(saved("\n".join(["study,ai,n1i,ci,n2i", *rows]))).labels == list("abcd")


@pytest.mark.parametrize(
    "heading",
    [
        "Events (treated),Total (treated),Events (placebo),Total (placebo)",
        "Aspirin deaths,Aspirin N,Control deaths,Control N",
        "tx_n,tx_N,ctl_n,ctl_N",
        "xT,nT,xC,nC",
        "No. of events (intervention),No. of patients (intervention),No. of events (usual care),"
        "No. of patients (usual care)",
        "Drug,,Sham,\nn,N,n,N",
        ",Exposed,,Unexposed\nCases,Total,Cases,Total",
    ],
)
def test_headings_of_counts(saved, heading):
    found = studies(saved(f"{heading}\n12,50,20,51\n"))
    assert found.y == pytest.approx(np.log(12 / 38 * 31 / 20))


@pytest.mark.parametrize(
    ("heading", "cells", "y", "se"),
    [
        *(
            ("Active;Placebo", cells, np.log(12 / 38 * 31 / 20), None)
            for cells in ("12 / 50;20 / 51", "12/50 (24%);20/51 (39.2%)", "12 of 50;20 of 51")
        ),
        *(
            ("Year;OR (95% CI)", f'2001;"{cell}"', np.log(2), np.log(2) / 1.959964)
            for cell in (
                "2 (1 to 4)",
                "2.0 [1.0, 4.0]",
                "2,0 (1,0–4,0)",
                "2 (95% CI: 1; 4)*",
                "2, 1-4",
            )
        ),
        ("Year;Effect", "2001;RR 2.0 (90% CI 1.0-4.0)", np.log(2), np.log(2) / 1.644854),
        ("RR;99% CI", "2;1 – 4", np.log(2), np.log(2) / 2.575829),
        ("Year;MD (95% CI)", "2001;−0.5 (−0.9–−0.1)", -0.5, 0.4 / 1.959964),
        ("Year;Beta (SE)", "2001;-0.5 (0.2)", -0.5, 0.2),
        *(
            ("Treated;n1;Control;n2", f"{cell};4;3 ± 3;9", 2, np.sqrt(2))
            for cell in ("5±2", "5.0 +/- 2.0", "5 (2)", "5 (SD 2)")
        ),
        ("Treated, mean ± SEM;n1;Control, mean ± SEM;n2", "5 ± 1;4;3 ± 1;9", 2, np.sqrt(2)),
        ("O−E;V", "-3;12", -0.25, 12**-0.5),
        ("HR;SE of log HR", "2;0.5", np.log(2), 0.5),
    ],
)
def test_cells_as_papers_print_them(saved, heading, cells, y, se):
    found = studies(saved(f"{heading}\n{cells}\n"))
    assert found.y == pytest.approx(y) and (se is None or found.v == pytest.approx(se**2))


def test_the_scale_comes_from_the_limits_or_is_asked_for(saved, command):
    ratios = pd.read_csv(FILES / "ratios.csv").drop(columns="measure")
    assert dl(ratios)[0].pvalue == dl(ratios, measure="rr")[0].pvalue == printed("0.97")
    differences = {"estimate": [1.2, 0.9], "lower": [0.31, 0.22], "upper": [2.09, 1.58]}
    assert studies(differences).y == pytest.approx([1.2, 0.9])
    unclear = saved("estimate,lower,upper\n1.0,0.9,1.1\n1.1,1.0,1.2\n0.9,0.8,1.0\n")
    for path, expected in (unclear, [0, 1]), (FILES / "hr_se.csv", [0, 0]):
        status, _, error = command("meta", path)
        offered = [shlex.split(line, comments=True)[1:] for line in error.splitlines()[1:]]
        found = [json.loads(command(*c, "--methods", "dl", "--json")[1]) for c in offered]
        assert status == 2
        assert [x["methods"]["dl"]["estimate"] for x in found] == pytest.approx(expected, abs=0.03)
    with pytest.raises(hola.HolaError, match="which scale"):
        dl("hr_se", effect="HR", se="SE")
    assert studies(FILES / "hr_se.csv", se_scale="ratio").v[0] == pytest.approx((0.08 / 1.05) ** 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "x A,n A,x B,n B\n1,9,2,9\n",
            "(?s)which was treated.*events_treated=x A.*events_treated=x B",
        ),
        ("events,n\n12,10\n", "cannot exceed"),
        ("Treated,Control\n12/50,20/51\n13/50,2O/51\n", "Row 2.*'2O/51'"),
        ("Year,Estimate\n2001,0.5 (0.2)\n", "never guesses"),
    ],
)
def test_refusals(saved, text, message):
    with pytest.raises(hola.HolaError, match=message):
        studies(saved(text))


def test_repeated_labels_warn_unless_the_groups_part_them():
    with pytest.warns(hola.HolaWarning, match="'Alder 2004'.*independent.*'outcome'.*--by outcome"):
        dl("outcomes")
    assert (
        len(hola.meta.analyse_groups(FILES / "outcomes.csv", "outcome", methods="dl").groups) == 2
    )


REVMAN = """Name,Events 1,Total 1,Events 2,Total 2,Mean 1,SD 1,Mean 2,SD 2,Effect Estimate,SE
Drug v placebo,0,0,0,0,0,0,0,0,0,0
Death,40,280,66,280,0,0,0,0,0.53,0
Adults,20,130,35,132,0,0,0,0,0.48,0
A,12,50,20,50,0,0,0,0,0.47,0.44
B,8,80,15,82,0,0,0,0,0.5,0.47
Children,20,150,31,148,0,0,0,0,0.58,0
C,20,150,31,148,0,0,0,0,0.58,0.31
Pain,0,73,0,73,0,0,0,0,-0.68,0
A,0,20,0,21,5.1,1.2,6.0,1.4,-0.9,0.4
B,0,35,0,33,4.8,1.0,5.5,1.1,-0.7,0.26
C,0,18,0,19,5.6,1.6,5.9,1.3,-0.3,0.48
"""


def test_exports_give_one_analysis_for_each_outcome(saved):
    studies_ = [line for line in REVMAN.splitlines() if line[1] == ","]
    cochrane = ["Analysis group,Analysis number,Study,Experimental cases,Experimental N,"
                "Control cases,Control N,Experimental mean,Experimental SD,Control mean,"
                "Control SD,"
                "Mean,Variance",
                *(f"1,{1 + k // 3},{x}" for k, x in enumerate(studies_))]  # fmt: skip
    for text, names in (REVMAN, ["Death", "Pain"]), ("\n".join(cochrane), ["1.1", "1.2"]):
        with pytest.raises(hola.HolaError, match="--by Outcome"):
            studies(saved(text))
        groups = hola.meta.analyse_groups(saved(text), "outcome", methods="dl").groups
        found = [groups[name].methods["dl"].estimate for name in names]
        assert found == [printed("-0.632541"), printed("-0.679743")]
    death = studies(saved(REVMAN), subset="Outcome == 'Death'")
    assert death.table.texts("Subgroup") == ["Adults", "Adults", "Children"]


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    frame = pd.read_csv(FILES / "limits_names.csv").set_axis(["study", "hr", "lb", "ub"], axis=1)
    frame = frame.astype({"hr": "float32", "study": "category"})
    frame.to_stata(path := tmp_path / "t.dta", version=version, write_index=False)
    assert dl(path)[0].estimate == printed("0.185513") and studies(path).labels[0] == "Alder"
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(hola.HolaError, match="Stata"):
        studies(path)


@pytest.mark.long
def test_hola_fit_reads_the_same_files_and_names_the_scale(command):
    fit = lambda *more: json.loads(command("fit", *more, "--method", "wald", "--json")[1])
    found = fit("meta_analysis", FILES / "slash.csv", "--measure", "rr")
    assert found["scale"] == "log risk ratio"
    assert fit("binomial_normal", FILES / "slash.csv")["scale"] == "log risk ratio"
    found = fit("proportions", ROOT / "examples" / "data" / "pritz1997.csv")
    assert found["parameters"]["beta"]["estimate"] == pytest.approx(1.376588, abs=1e-4)
    found = fit("logistic_regression", FILES / "yesno.csv", "--formula", "dead ~ dose")
    assert "In 'dead', 'yes' is 1 and 'no' is 0." in found["notes"]
    assert found["parameters"]["dose"]["estimate"] > 0


def test_a_level_is_one_in_any_case():
    row, notes = dl("case", "y ~ setting")
    assert row.estimate == printed("0.552") and "'URBAN' as 'urban'" in notes
    assert len(studies(FILES / "case.csv", subset="setting == 'Urban'").y) == 4
    genotypes = {"y": np.arange(6.0) ** 2, "v": [1] * 6, "g": ["AA", "Aa", "aa"] * 2}
    assert len(analyse(genotypes, "y ~ g", methods="dl").coefficients) == 3


def test_arithmetic_in_formulas():
    row, _ = dl("example:bcg", "y ~ latitude + I(latitude^2)", term="I(latitude^2)")
    assert (row.estimate, row.pvalue) == (printed("-0.00052"), printed("0.0007"))
    bcg = hola.datasets.load("bcg")
    for power in 6, -1:
        by_hand = dl(bcg.assign(x=bcg.year.astype(float) ** power), "y ~ x")[0].pvalue
        assert dl(bcg, f"y ~ I(year**{power})")[0].pvalue == pytest.approx(by_hand)
    with pytest.raises(hola.HolaError, match="name each covariate"):
        dl(bcg, "y ~ .")


def test_predicting_at_a_level_that_was_not_fitted():
    result = analyse(FILES / "case.csv", "y ~ setting + C(year > 2005)", methods="dl")
    at = lambda setting: result.predict({"setting": [setting], "year": [2000]}).estimate[0]
    assert at("Urban") == at("urban") != at("rural")
    for setting in "suburban", None:
        with pytest.raises(hola.HolaError, match="'setting'.*level"):
            at(setting)


def test_columns_of_other_types():
    base = {"y": [0.1, 0.5, 0.2, 0.9, 0.4, 0.8], "v": [0.1] * 6}
    codes = base | {"arm": ["1", "2", "12a"] * 2}
    assert list(analyse(codes, "y ~ C(arm)", methods="dl").coefficients)[1] == "C(arm)[T.12a]"
    assert [
        len(studies(codes, subset=s).y) for s in ("arm != '12a'", "arm == 2", "arm == '2'")
    ] == [4, 2, 2]
    with pytest.raises(hola.HolaError, match="'12a' is not a number"):
        studies(codes, subset="arm > 1")
    doses = [decimal.Decimal(k) / 2 for k in range(6)]
    assert (
        list(analyse(polars.DataFrame(base | {"x": doses}), "y ~ x", methods="dl").coefficients)[1]
        == "x"
    )
    factor = base | {"x": pd.Categorical([1, 2] * 3, [2, 1])}
    assert list(analyse(factor, "y ~ x", methods="dl").coefficients)[1] == "x[T.1]"
    many = {"study": [f"s{k}" for k in range(100_000)], "y": np.arange(1e5), "v": np.ones(100_000)}
    with pytest.raises(hola.HolaError, match="100,000 levels"):
        analyse(many, "y ~ study")
