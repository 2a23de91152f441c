"""Screens: each row against exact theory, and against the regression of that response alone."""

import gzip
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
from hola._tables.reader import as_table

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


def test_row_numbers_and_codes_are_not_responses(tmp_path):
    samples, genes = tmp_path / "samples.csv", tmp_path / "genes.csv"
    many = pd.concat([LEVELS.add_suffix(str(k)) for k in range(4)], axis=1)
    SAMPLES.to_csv(samples)
    many.T.rename_axis("gene").reset_index().to_csv(genes)
    coded = SAMPLES.assign(id=101 + np.arange(12))
    wide = many.reset_index(drop=True).assign(id=coded.id)[::-1].reset_index(drop=True)
    for found in levels(genes, samples), levels(wide, coded):
        assert list(found.names) == list(many) and found.notes == ()
        assert found.pvalue == pytest.approx(levels(many).pvalue, **SAME)
    with pytest.raises(hola.HolaError, match="lack '112'"):
        levels(wide.replace({"id": {112: 113}}), coded)


def test_two_readings_are_refused():
    square = pd.DataFrame(RNG.normal(size=(12, 12)), SAMPLES.id, SAMPLES.id)
    with pytest.raises(hola.HolaError, match="in two ways"):
        levels(square)


SHEET = "sample,arm\nS1,a\nS2,a\nS3,b\nS4,b\n"
GENES = "gene,S1,S2,S3,S4\ng1,5,7,20,25\ng2,9,8,7,11\n"
AGES = "sample,arm,age,run\nS1,a,,x\nS2,a,40,x\nS3,b,31,y\nS4,b,52,y\n"


@pytest.mark.parametrize(
    ("sheet", "genes", "left_out"),
    [
        (SHEET, GENES.removeprefix("gene,").replace(",", "\t"), ""),
        (SHEET.replace("S", "10"), GENES.replace("S", "10"), ""),
        (SHEET, gzip.compress(GENES.encode(), mtime=0), ""),
        (AGES, GENES, ""),
        ('"arm"\n"S1"\t"a"\n"S2"\t"a"\n"S3"\t"b"\n"S4"\t"b"\n', GENES, ""),
        (SHEET, "gene,S1,S5,S2,S3,S4\ng1,5,1,7,20,25\ng2,9,1,8,7,11\n", "'S5'"),
    ],
    ids=["row names", "codes", "gzip", "a blank", "write.table", "another sample"],
)
@pytest.mark.parametrize("large", [False, True])
def test_files_as_they_are_saved(sheet, genes, left_out, large, tmp_path, monkeypatch):
    (tmp_path / "s").write_text(sheet)
    (tmp_path / "g").write_bytes(genes if isinstance(genes, bytes) else genes.encode())
    samples = as_table(tmp_path / "s")
    monkeypatch.setattr("hola._tables.reader.MAX_BYTES", 10 if large else 10**6)
    found = levels(tmp_path / "g", samples)
    assert (list(found.names), found.estimate) == (["g1", "g2"], pytest.approx([16.5, 0.5]))
    assert bool(found.notes) == bool(left_out) and left_out in "".join(found.notes)


def test_a_sample_twice_in_a_file_is_refused(tmp_path):
    (tmp_path / "g").write_text("gene,S1,S2,S3,S4,S4\ng1,5,7,20,25,3\ng2,9,8,7,11,3\n")
    with pytest.raises(hola.HolaError, match="'S4' twice"):
        levels(tmp_path / "g", {"id": ["S1", "S2", "S3", "S4"], "arm": list("aabb")})


def test_the_sizes_are_estimated_from_fifty_responses():
    rng, depth = np.random.default_rng(1), np.where(TREATED, 2.0, 1.0)
    counts = rng.poisson(depth[:, None] * rng.uniform(200, 900, 50))
    ask = lambda y, **more: levels(y, family="poisson", method="r", intervals=False, **more)
    found = ask(counts)
    # Each size is a median of 50 ratios, each with an error of about 4%.
    assert found.sizes == pytest.approx(depth / 2**0.5, rel=0.03) and min(found.qvalue) > 0.05
    assert "median of ratios" in str(found)
    assert ask(counts, sizes=found.sizes).pvalue == pytest.approx(found.pvalue, **SAME)
    for equal in ask(counts, sizes=None), ask(counts[:, :49]):
        assert equal.sizes is None and max(equal.qvalue) < 1e-9
    assert "there are 49" in str(ask(counts[:, :49]).notes)
