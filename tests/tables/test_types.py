"""How columns are read, and what a formula makes of them. `make agreement` tries many more."""

import datetime

import numpy as np
import pandas as pd
import pytest

import hola

Y, X = [9, 10, 11, 10, 11, 12, 19, 20, 21], np.array([1, 5, 3, 4, 2, 6, 9, 8, 7.0])
DATA = {"y": Y, "x": X, "a": list("pqpqpqpqp"), "flag": X > 4}


def columns(right, data=DATA):
    return hola.design(f"y ~ {right}", data)["X"]


def written(folder, text):
    (folder / "data.csv").write_text(text)
    return folder / "data.csv"


P, FLAG, ONE = np.arange(9) % 2 == 0, X > 4, np.ones(9)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("flag:x", [ONE, X * ~FLAG, X * FLAG]),
        ("flag / x", [ONE, FLAG, X * ~FLAG, X * FLAG]),
        ("0 + flag", [~FLAG, FLAG]),
        ("I((x > 3) + (x > 6))", [ONE, 1 * (X > 3) + (X > 6)]),
        ("I(x > 3 & a == 'p')", [ONE, (X > 3) & P]),
        ("a + x %in% a", [ONE, ~P, X * P, X * ~P]),
        ("ifelse(x > 4, x, 0) + log1p(x) + pmin(x, 3)", [ONE, X * FLAG, np.log1p(X), X.clip(0, 3)]),
        ("I(x %% 4) + I(-x^2)", [ONE, X % 4, -(X**2)]),
        ("poly(x, 2, raw=TRUE)", [ONE, X, X**2]),
        ("factor(a, levels=c('q', 'p'))", [ONE, P]),
        ("relevel(factor(a), ref='q') + cut(x, c(0, 4, Inf))", [ONE, P, FLAG]),
    ],
)
def test_a_formula_has_the_columns_that_it_has_in_r(right, expected):
    assert pytest.approx(np.array(expected, float)) == columns(right).to_numpy().T


def test_a_natural_spline_is_rs():
    found = columns("ns(x, 2)").to_numpy()[[2, 6], 1:]  # splines::ns(x, 2)[c(3, 7), ]
    assert found == pytest.approx(
        np.array([[0.35704662, -0.21719775], [0.34409692, 0.77060206]]), abs=1e-7
    )


def test_true_and_false_keep_their_label_and_an_offset_may_be_called_offset():
    assert list(columns("flag")) == ["Intercept", "flag"]
    assert hola.design("y ~ offset(offset)", {"y": Y, "offset": X})["offset"] == pytest.approx(X)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x %in% a", "write x:a"),
        ("a * offset(x)", r"a \+ offset"),
        ("(x + 0):a", "outside the brackets"),
        ("I(2 * x %% 3)", "add brackets"),
        ("nothing(x)", "'nothing' is unknown"),
        ("log(x - 1)", r"Row 1, column 'log\(x - 1\)'"),
        ("cut(x, c(1, 5, 9))", "Row 1, column 'cut"),
    ],
)
def test_what_would_be_another_model_is_refused(right, message):
    with pytest.raises(hola.HolaError, match=message):
        columns(right)


def test_the_limit_on_levels_is_on_what_is_built():
    data = {"y": np.arange(4000.0), "x": np.arange(4000.0) // 2}
    assert columns("factor(x %/% 100)", data).shape == (4000, 20)
    with pytest.raises(hola.HolaError, match="2,001 levels"):
        columns("factor(x + (y == 3999))", data)


@pytest.mark.parametrize(
    ("cells", "message", "width"),
    [
        (["1", "2", "3"], r"read as numbers.*factor\(g\)", 2),
        (["5%", "10%", "15%"], "look like quantities", 3),
        (["$5", "$10", "$15"], "look like quantities", 3),
    ],
)
def test_a_guess_that_could_go_either_way_has_a_warning(cells, message, width):
    data = {"y": Y, "g": cells * 3}
    with pytest.warns(hola.HolaWarning, match=message):
        assert columns("g", data).shape[1] == width
    assert columns("factor(g)", data).shape[1] == 3


def test_a_date_is_a_number_of_days():
    dates = [datetime.date(1970, 1, 1 + int(x)) for x in X]
    for given in dates, pd.to_datetime(dates):
        assert columns("day", {"y": Y, "day": given})["day"].tolist() == X.tolist()


def test_words_for_missing_values_are_levels_in_a_frame_and_under_factor(tmp_path):
    cells = ["NR", "PR", "CR"] * 3
    path = written(tmp_path, "y,g\n" + "".join(f"{y},{g}\n" for y, g in zip(Y, cells, strict=True)))
    assert columns("g", {"y": Y, "g": cells}).shape == columns("factor(g)", path).shape == (9, 3)
    with pytest.warns(hola.HolaWarning, match="'NR' was taken as missing"):
        fit = hola.regress("y ~ g", path)
    assert "Taken as a missing value: 'NR' in 3 rows of 'g'." in fit.notes


def test_a_stray_cell_among_numbers_is_named_with_the_remedy():
    with pytest.warns(hola.HolaWarning), pytest.raises(hola.HolaError, match=r"Row 3.*factor\(g\)"):
        columns("g", {"y": Y, "g": ["0", "1", "3+"] * 3})


@pytest.mark.parametrize(
    "text",
    [
        'y,x,note\n1,1.512,\n2,2.125,"1,2"\n4,3.250,\n',
        '"y" "x"\n"a" 1 1.512\n"b" 2 2.125\n"c" 4 3.25\n',
        "y,x\n(kg),(cm)\n1,1.512\n2,2.125\n4,3.25\n",
        "y;x\n1,0;1,512\n2,0;2,125\n4,0;3,25\n",
    ],
    ids=["another column's comma", "write.table", "units", "decimal commas"],
)
def test_files(text, tmp_path):
    assert columns("x", written(tmp_path, text))["x"].tolist() == [1.512, 2.125, 3.25]


def test_a_total_above_a_footnote_is_left_out_and_a_mean_is_doubted(tmp_path):
    body = "id,y,x\na,1,2\nb,3,5\nc,4,4\nd,8,9\n"
    with pytest.warns(hola.HolaWarning, match="Left out"):
        assert len(columns("x", written(tmp_path, body + "Total,16,20\nFrom the log,,\n"))) == 4
    with pytest.warns(hola.HolaWarning, match="looks like a summary"):
        columns("x", written(tmp_path, body + "Mean,4,5\nSD,2.9,2.9\n"))


def test_groups_are_filled_down_before_a_subset_which_drops_what_is_missing():
    data = {
        "y": Y,
        "w": [0, 0, 0, 1, 0, 0, 0, None, 0],
        "id": [*"A", "", "", "B", "", "", "C", "", ""],
    }
    fit = hola.regress("y ~ (1 | id)", data, subset="w != 1")
    assert fit.data["id"].tolist() == [0, 0, 0, 1, 1, 2, 2]


def test_a_summary_says_how_each_column_was_read():
    said = "Read x as a number; a as a factor of 2 levels with the baseline 'p'."
    assert said in str(hola.regress("y ~ x + a", DATA).summary("wald"))


def test_a_factor_with_one_level_has_a_warning():
    with pytest.warns(hola.HolaWarning, match="'g' has the one level 'a'"):
        columns("x + g", DATA | {"g": ["a"] * 9})


def test_a_column_named_like_a_parameter_has_the_same_test():
    test = lambda name: (
        hola.regress(f"y ~ a + {name}", DATA | {name: X}).anova("r").to_frame().pvalue
    )
    assert test("beta").tolist() == test("var").tolist() == test("x").tolist()


def test_fits_that_lost_different_rows_are_not_compared():
    data = DATA | {"z": [None, *X[1:] ** 2]}
    with pytest.raises(hola.HolaError, match="[89] rows against [89]"):
        hola.regress("y ~ x + z", data).compare(hola.regress("y ~ x", data))


def test_a_frame_with_no_rows():
    with pytest.raises(hola.HolaError, match="no rows"):
        columns("x", pd.DataFrame(DATA)[:0])
