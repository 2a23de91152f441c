"""Each example at its real size, on the default settings."""

import gallery
import pytest
from gallery import EXAMPLES

NAMES = sorted(path.stem for path in EXAMPLES.glob("*.py"))


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_example(name):
    gallery.check(name)


def test_the_docs_list_every_example():
    page = (EXAMPLES.parent / "docs" / "gallery.md").read_text("utf-8")
    assert [name for name in NAMES if f"examples/{name}.py" not in page] == []
