"""Put a script's tables and figure into the docs, so that each figure there has one source."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

DOCS = Path(__file__).parents[1] / "docs"


def markdown(table: pd.DataFrame, digits: int = 1) -> str:
    def text(value: Any) -> str:
        return f"{value:.{digits}f}" if isinstance(value, float) else str(value)

    keys = [key if isinstance(key, tuple) else (key,) for key in table.index]
    rows = [
        [*(f"{k:g}" if isinstance(k, float) else str(k) for k in key), *map(text, values)]
        for key, values in zip(keys, table.to_numpy(object), strict=True)
    ]
    header = [str(name or "") for name in (*table.index.names, *table.columns)]
    return "\n".join(
        f"| {' | '.join(row)} |".replace("r*", r"r\*")
        for row in (header, ["---"] * len(header), *rows)
    )


def percentages(frame: pd.DataFrame, index: Any, names: dict[str, str]) -> pd.DataFrame:
    """A study's values in percent, with a column for each of the methods in `names`."""
    table = frame.pivot(index=index, columns="method", values="value")
    return 100 * table[list(names)].rename(columns=names)


def publish(page: str, name: str, *parts: str, figure: Any = None) -> None:
    """Print `parts`, and put them between the page's two marks `<!-- name -->`."""
    text, path, mark = "\n\n".join(parts), DOCS / page, f"<!-- {name} -->"
    print(text)
    old = path.read_text(encoding="utf-8")
    new, found = re.subn(f"(?s){mark}.*{mark}", lambda _: f"{mark}\n{text}\n{mark}", old)
    if not found:
        raise SystemExit(f"{path} has no marks {mark}.")
    path.write_text(new, encoding="utf-8")
    if figure is not None:
        figure.savefig(DOCS / "figures" / f"{name}.png", dpi=110)


def panels(rows: int, columns: int, share: bool = True) -> tuple[Any, Any]:
    import matplotlib.pyplot as plt

    return plt.subplots(
        rows,
        columns,
        figsize=(3.4 * columns, 3.1 * rows),
        layout="constrained",
        sharey="row" if share else False,
    )


def tidy(figure: Any, names: dict[str, str]) -> Any:
    """One legend below all panels, and one label on each shared axis."""
    handles, keys = figure.axes[0].get_legend_handles_labels()
    for ax in figure.axes:
        ax.get_legend().remove()
        if not ax.get_subplotspec().is_first_col():
            ax.set_ylabel("")
    figure.legend(
        handles, [names[key] for key in keys], loc="outside lower center", ncols=8, frameon=False
    )
    return figure
