"""Each example at its real size, on the default settings, in a process that a time-out can end."""

import pytest
from common import python
from gallery import EXAMPLES

NAMES = sorted(path.stem for path in EXAMPLES.glob("*.py"))


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_example(name):
    assert (
        python("import gallery, sys; gallery.check(sys.argv[1]); print('right')", name) == "right\n"
    )


def test_the_docs_list_every_example():
    page = (EXAMPLES.parent / "docs" / "gallery.md").read_text("utf-8")
    assert [name for name in NAMES if f"examples/{name}.py" not in page] == []
