"""The examples in the README, the docs and the docstrings run, and print what they show."""

import doctest
import re
import shlex
from pathlib import Path

import pytest

import hola

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def having(text):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if text in p.read_text("utf-8")], ids=lambda p: p.name
    )


def check_examples(text, name):
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    found = doctest.DocTestRunner(optionflags=FLAGS).run(examples)
    assert found.attempted and not found.failed


@having("```pycon")
def test_python_examples(page):
    blocks = re.findall(r"```pycon\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    check_examples("".join(blocks).replace("\n\n", "\n<BLANKLINE>\n"), page.name)


@having("```console")
def test_commands(page, command):
    for line, shown in re.findall(
        r"```console\n\$ hola (.*)\n((?s:.*?))```", page.read_text("utf-8")
    ):
        status, output, _ = command(*shlex.split(line))
        assert status == 0
        assert doctest.OutputChecker().check_output(shown, output, FLAGS), output


@pytest.mark.parametrize("thing", [hola.Model, hola.integrate, hola.meta.analyse])
def test_docstrings(thing):
    check_examples(thing.__doc__, thing.__name__)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_public_name_and_status_is_documented():
    interface, statuses = (
        (ROOT / "docs" / f"{name}.md").read_text("utf-8") for name in ("interface", "statuses")
    )
    assert [name for name in hola.__all__ if f"`{name}" not in interface] == []
    assert [flag for flag in hola.Status if f"`{flag.name}`" not in statuses] == []
