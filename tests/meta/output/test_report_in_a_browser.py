"""The report in the system's Chromium. `make browser` runs this; SHOTS=FOLDER keeps pictures."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import hola

pytestmark = pytest.mark.slow
A4 = 673  # pixels between the margins
OVERFLOWING = """() => [...document.querySelectorAll("body, body > *, table, td, svg")]
    .filter(e => e.getBoundingClientRect().right > innerWidth + 1
        || e.scrollWidth > e.clientWidth + 1)
    .map(e => e.tagName + ": " + e.textContent.slice(0, 40))"""


def means(count):
    rng = np.random.default_rng(0)
    labels = ["<script>alert(1)</script>", "東京大学の多施設共同無作為化比較試験", "x" * 90]
    table = {
        "study": labels + [f"Trial {k}" for k in range(count - 3)],
        "site": ["in", "out"] * count,
    }
    for arm in "treated", "control":
        table[f"mean_{arm}"] = rng.normal(100, 3, count).round(1)
        table[f"sd_{arm}"] = rng.uniform(8, 12, count).round(1)
        table[f"n_{arm}"] = rng.integers(20, 400, count)
    return {name: values[:count] for name, values in table.items()}


@pytest.mark.filterwarnings("ignore::hola.HolaWarning")
@pytest.mark.parametrize("count", [3, 60])
def test_no_error_request_or_overflow(count, tmp_path):
    from playwright.sync_api import sync_playwright

    path, problems = tmp_path / "report.html", []
    hola.meta.analyse(means(count), measure="rom", subgroup="site", cumulative=count < 9).report(
        path
    )
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        for event in "console", "pageerror", "dialog":
            page.on(event, lambda what: problems.append(what))
        page.on("request", lambda r: r.url == path.as_uri() or problems.append(r.url))
        for medium, width in ("screen", 360), ("screen", 800), ("screen", 1200), ("print", A4):
            page.emulate_media(media=medium)
            page.set_viewport_size({"width": width, "height": 900})
            page.goto(path.as_uri())
            problems += [(width, element) for element in page.evaluate(OVERFLOWING)]
            if folder := os.environ.get("SHOTS"):
                page.screenshot(path=Path(folder, f"{count}-{width}.png"), full_page=True)
        assert "<script>alert(1)</script>" in page.locator("svg").first.text_content()
    assert problems == []
