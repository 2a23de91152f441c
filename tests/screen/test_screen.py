"""Screens: each row against exact theory, and against the regression of that response alone."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from common import SAME
from scipy import stats

import hola
from hola import Status
from hola._cli.main import main

LONG = pytest.mark.long
RNG = np.random.default_rng(8)
SAMPLES = pd.DataFrame(
    {"id": [f"s{k}" for k in range(12)], "arm": list("ab") * 6, "site": list("xyz") * 4}
).assign(size=RNG.uniform(0.5, 2, 12), pair=np.arange(12) // 2, n=9)
TREATED = (SAMPLES.arm == "b").to_numpy()
LEVELS = pd.DataFrame(
    RNG.normal(size=(12, 5)) + np.outer(TREATED, [0, 3, 0, 1, 0]), SAMPLES.id, list("vwxyz")
)
COUNTS = RNG.negative_binomial(4, 0.3, (12, 3))


def levels(responses=LEVELS, samples=SAMPLES, **more):
    return hola.screen("~ arm", samples, responses, term="arm", **more)


def test_r_is_a_function_of_students_t():
    found, t = levels(method="r"), stats.ttest_ind(LEVELS[TREATED], LEVELS[~TREATED]).statistic
    assert found.statistic == pytest.approx(np.sign(t) * np.sqrt(12 * np.log1p(t**2 / 10)), **SAME)
    assert found.qvalue == pytest.approx(stats.false_discovery_control(found.pvalue), **SAME)
    assert pickle.loads(pickle.dumps(found)).to_frame().equals(found.to_frame())


def test_the_way_round_and_the_order_of_the_samples_do_not_matter():
    plain = levels(LEVELS.to_numpy()).pvalue
    for given in (LEVELS.T, LEVELS[::-1], LEVELS.T.iloc[:, ::-1], LEVELS[::-1].reset_index()):
        found = levels(given)
        assert list(found.names) == list("vwxyz") and found.pvalue == pytest.approx(plain, **SAME)


def test_a_bad_response_stops_nothing():
    given = LEVELS.assign(v=0.0, x=np.nan, y=LEVELS.y.mask(LEVELS.index == "s3"))
    with pytest.warns(hola.HolaWarning):
        found = levels(given, method="r")
    bad = Status.INVALID_DATA
    assert found.status.tolist() == [bad, 0, bad, Status.INCOMPLETE, 0]
    alone = levels(LEVELS.drop("s3"), SAMPLES.drop(3), method="r")
    assert found.lower[3] == pytest.approx(alone.lower[3], **SAME)
    assert np.isnan(found.qvalue).tolist() == [True, False, True, False, False]


@pytest.mark.parametrize(
    ("formula", "responses", "cause"),
    [
        ("y ~ arm", LEVELS, "no response"),
        ("~ arm", LEVELS.drop("s3"), "lack 's3'"),
        ("~ arm", pd.concat([LEVELS, LEVELS[:1]]), "'s0' twice"),
        ("~ arm", LEVELS.to_numpy().T, "a row for each of the 12 samples"),
    ],
)
def test_a_refusal_names_its_cause(formula, responses, cause):
    with pytest.raises(hola.HolaError, match=cause):
        hola.screen(formula, SAMPLES, responses, term="arm")


def test_a_file_may_have_other_columns_and_a_total(tmp_path):
    genes = LEVELS.T.rename_axis("gene")
    genes.loc["Total"] = genes.sum()
    genes.insert(0, "chromosome", "chr1")
    genes.assign(length=1200).to_csv(path := tmp_path / "genes.csv")
    found = hola.screen("~ arm", SAMPLES, path, term="arm")
    assert list(found.names) == list(levels().names) and "'Total', which adds up" in str(found)
    assert found.qvalue == pytest.approx(levels().qvalue, **SAME)


def test_the_command_writes_what_the_function_returns(tmp_path, capsys):
    samples, genes, out, plot = (tmp_path / x for x in ("s.csv", "g.tsv", "out.csv", "plot.svg"))
    SAMPLES.to_csv(samples, index=False)
    LEVELS.T.iloc[:, ::-1].to_csv(genes, sep="\t")
    flags = ["--formula", "~ arm", "--term", "arm", "--output", out, "--plot", plot, "--json"]
    assert main([*map(str, ["screen", samples, genes, *flags])]) == 0
    expected, rows = levels(), json.loads(capsys.readouterr().out)["responses"]
    assert [row["pvalue"] for row in rows] == pytest.approx(expected.pvalue, **SAME)
    assert pd.read_csv(out).upper.to_numpy() == pytest.approx(expected.upper, **SAME)
    assert plot.read_text("utf-8").count('id="axes_') == 2


@LONG
@pytest.mark.parametrize(
    ("family", "left", "right", "more"),
    [
        ("negative_binomial", "y", "arm + offset(log(size))", {}),
        ("binomial", "cbind(y, n - y)", "arm", {"trials": "n"}),
        ("normal", "y", "arm + (1 | pair)", {}),
    ],
)
def test_a_row_is_the_regression_of_its_response(family, left, right, more):
    counts = COUNTS % 10 if more else COUNTS
    found = hola.screen(f"~ {right}", SAMPLES, counts, family, term="arm", **more)
    alone = hola.regress(f"{left} ~ {right}", SAMPLES.assign(y=counts[:, 1]), family)
    expected = alone.test(found.term).pvalue, *alone.confint(found.term)
    # The quick and the careful pass agree to about 1e-6.
    assert (found.pvalue[1], found.lower[1], found.upper[1]) == pytest.approx(expected, rel=1e-5)


@LONG
def test_a_term_of_several_columns_is_tested_jointly():
    found = hola.screen("~ site", SAMPLES, LEVELS, term="site", method="r")
    f = stats.f_oneway(*(LEVELS[k::3] for k in range(3))).statistic
    assert found.statistic == pytest.approx(12 * np.log1p(f * 2 / 9), **SAME)
