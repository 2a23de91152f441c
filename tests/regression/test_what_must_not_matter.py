"""A container, an order, an index and a name change no fit, mean or prediction."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import hola

FORMULA = "y ~ g * I(x - mean(x)) + flag + log(n)"
LEVELS = ["high", "low", "mid"]
CLOSE = {"rel": 1e-7, "abs": 1e-7}  # a fit stops within 1e-9 standard errors
pytestmark = pytest.mark.filterwarnings("ignore:Left out")


def drawn(seed):
    rng, rows = np.random.default_rng(seed), 30
    x = rng.normal(5, 2, rows).round(3)
    frame = pd.DataFrame({"g": rng.permutation(np.resize(LEVELS, rows)).tolist(), "x": x})
    frame = frame.assign(flag=rng.random(rows) < 0.4, n=rng.integers(1, 99, rows))
    frame["y"] = (
        x * frame.g.map(dict(zip(LEVELS, [1, 2, 4], strict=True))) + rng.normal(size=rows)
    ).round(3)
    frame.loc[rng.integers(4, rows), "x"] = np.nan
    return frame


def answers(data, new, formula=FORMULA, factor="g", levels=LEVELS):
    fit = hola.regress(formula, data)
    means = fit.means(factor, method="wald")
    by_level = [means.estimate[means.labels.index(str(level))] for level in levels]
    return [fit.loglik, *by_level, *fit.predict(new, method="wald").estimate]


def by_hand(frame):
    """Least squares. A mean weighs the flag's two values equally."""
    used = frame.dropna()

    def design(rows):
        dummies = np.equal.outer(rows.g.to_numpy(object), LEVELS)
        return np.c_[dummies, dummies * rows.x.to_numpy()[:, None], rows.flag, np.log(rows.n)]

    beta, (squares,), *_ = np.linalg.lstsq(design(used), used.y)
    loglik = -len(used) / 2 * (np.log(2 * np.pi * squares / len(used)) + 1)
    grid = pd.DataFrame({"g": LEVELS, "x": used.x.mean(), "flag": 0.5, "n": used.n.mean()})
    return [loglik, *design(grid) @ beta, *design(frame[:4]) @ beta]


def saved(write, name):
    return lambda frame, folder: write(frame, folder / name) or folder / name


def typed(**types):
    return lambda frame, _: frame.astype(types)


CONTAINERS = {
    "lists": lambda frame, _: frame.to_dict("list"),
    "arrays": lambda frame, _: {name: x.to_numpy() for name, x in frame.items()},
    "objects": lambda frame, _: frame.astype(object),
    "a category": typed(g="category", n="uint8"),
    "ordered, with an unused level": typed(
        g=pd.CategoricalDtype(["mid", "z", "low", "high"], True)
    ),
    "nullable types": typed(g="string", x="Float64", n="Int16", flag="boolean"),
    "Arrow's types in pandas": lambda frame, _: frame.convert_dtypes(dtype_backend="pyarrow"),
    "Polars": lambda frame, _: pl.from_pandas(frame),
    "a Polars category": lambda frame, _: pl.from_pandas(frame).cast({"g": pl.Categorical}).lazy(),
    "a Polars enum": lambda frame, _: pl.from_pandas(frame).cast({"g": pl.Enum(LEVELS[::-1])}),
    "Arrow": lambda frame, _: pa.Table.from_pandas(frame, preserve_index=False),
    "an Arrow dictionary": lambda frame, _: pa.Table.from_pandas(frame.astype({"g": "category"})),
    "CSV": saved(lambda frame, path: frame.to_csv(path, index=False), "data.csv"),
    "decimal commas": saved(lambda frame, path: frame.to_csv(path, sep=";", decimal=","), "a.csv"),
    "xlsx": saved(lambda frame, path: frame.to_excel(path, index=False), "data.xlsx"),
    "shuffled": lambda frame, _: frame.sample(frac=1, random_state=0),
    "another index": lambda frame, _: frame.set_axis([f"r{k % 7}" for k in range(len(frame))]),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_each_container_gives_least_squares(name, tmp_path):
    for frame in map(drawn, range(3)):
        data = CONTAINERS[name](frame, tmp_path)
        assert answers(data, frame[:4]) == pytest.approx(by_hand(frame), **CLOSE)


@pytest.mark.parametrize(
    "name", ["beta", "var", "Intercept", "log", "in", "dose (mg)", "np", "é.1"]
)
@pytest.mark.parametrize("column", ["g", "x"])
def test_a_columns_name(name, column):
    frame, names = drawn(4), {"g": "g", "x": "x", column: name}
    renamed = frame.rename(columns=names)
    formula = "y ~ `{g}` * I(`{x}` - mean(`{x}`)) + flag + log(n)".format(**names)
    found = answers(renamed, renamed[:4], formula, names["g"])
    assert found == pytest.approx(by_hand(frame), **CLOSE)


@pytest.mark.parametrize(
    "levels",
    [
        [10, 2, 1],
        [0.5, 1000001.0, 1000002.0],
        ["1", "01", "x"],
        ["-", "NR", "none"],
        ["a", "a ", "A"],
    ],
    ids=str,
)
def test_the_names_of_declared_levels(levels):
    frame = drawn(5)
    renamed = frame.assign(g=pd.Categorical(frame.g, LEVELS).rename_categories(levels))
    labels = [f"{x:.10g}" if isinstance(x, float) else x for x in levels]
    assert answers(renamed, renamed[:4], levels=labels) == pytest.approx(by_hand(frame), **CLOSE)


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_a_saturated_models_means_are_its_groups_means(family):
    for frame in map(drawn, range(3)):
        frame = frame.assign(
            dose=pd.Categorical(np.resize([20, 5, 100], 30)), flag=frame.index < 14
        )
        means = hola.regress("n ~ dose * flag", frame, family).means(
            ["dose", "flag"], method="wald"
        )
        expected = frame.groupby(["dose", "flag"], observed=True).n.mean().to_numpy()
        assert np.sort(means.estimate) == pytest.approx(np.sort(expected), **CLOSE)
        assert means.estimate[0] == pytest.approx(expected[0], **CLOSE)


@pytest.mark.parametrize(
    "terms",
    ["poly(x, 3)", "ns(x, 3)", "bs(x, df=3)", "cut(x, 4)", "factor(n %% 4)", "scale(x) + g"]
    + ["I(x / max(x)) + relevel(g, 'mid')", "I(x > x.median()) + C(g, contr.sum)"],
)
def test_a_row_is_predicted_alone_as_among_others(terms):
    frame = drawn(6).dropna()
    fit = hola.regress(f"y ~ {terms}", frame)
    fitted = fit.data["X"] @ fit.params["beta"]
    predicted = lambda rows: fit.predict(rows, method="wald").estimate
    assert predicted(frame[::-1])[::-1] == pytest.approx(fitted, **CLOSE)
    assert [predicted(frame[k : k + 1])[0] for k in range(3)] == pytest.approx(fitted[:3], **CLOSE)


def test_a_term_that_needs_the_other_rows_is_fitted_but_not_predicted():
    frame = drawn(6).dropna()
    fit = hola.regress("y ~ np.cumsum(x)", frame)
    assert fit.data["X"][:, 1] == pytest.approx(frame.x.cumsum().to_numpy())
    with pytest.raises(hola.HolaError, match="depends on the other rows"):
        fit.predict(frame[:1])


def test_a_series_goes_by_its_index_and_residuals_keep_it():
    frame = drawn(7).set_axis(range(100, 130))
    fit = lambda data, **more: hola.regress("y ~ x", data, **more)
    given = {"weights": frame.n, "subset": frame.n > 20}
    expected = fit(frame, weights="n", subset="n > 20").theta
    assert fit(frame.sort_values("y"), **given).theta == pytest.approx(expected, **CLOSE)
    assert fit(frame).residuals().to_frame().index.equals(frame.dropna().index)
    with pytest.raises(hola.HolaError, match="index of .*weights.* does not match"):
        fit(frame, weights=frame.n.reset_index(drop=True))


def test_a_line_through_the_origin_is_known_there():
    band = hola.regress("y ~ 0 + x", drawn(0)).predict({"x": [0, 1]})
    assert band.lower[0] == band.estimate[0] == band.upper[0] == 0
    assert band.lower[1] < band.estimate[1] < band.upper[1]
