"""Each example at its real size, on the default settings."""

import runpy

import gallery
import pytest
from gallery import EXAMPLES

import hola

NAMES = sorted(path.stem for path in EXAMPLES.glob("*.py"))


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_example(name):
    gallery.check(name)


def test_the_docs_list_every_example():
    page = (EXAMPLES.parent / "docs" / "gallery.md").read_text("utf-8")
    assert [name for name in NAMES if f"examples/{name}.py" not in page] == []


@pytest.mark.long
def test_the_stiff_example():
    """The figures are by SciPy's LSODA and least_squares, with the dose known."""
    example = runpy.run_path(str(EXAMPLES / "solvers" / "stat5.py"))
    with pytest.warns(hola.HolaWarning, match="do not settle"):
        fit = example["model"].fit(example["data"])
    assert fit.loglik == pytest.approx(-138.2220, abs=1e-4)
    assert fit.unidentified == (("rates.dose", "rates.pairing"),)
    assert [*fit.confint("rates.decay", method="r")] == pytest.approx([-1.727, -1.403], abs=1e-3)
