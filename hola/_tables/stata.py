"""Stata's .dta files."""

import io
import warnings

from hola._base.errors import HolaError
from hola._tables.table import Table


def is_stata(content: bytes) -> bool:
    """Formats before 117 open with their number, the byte order and a 1."""
    old = len(content) > 3 and 102 <= content[0] <= 115 and content[1] in (1, 2) and content[2] == 1
    return old or content.startswith(b"<stata_dta>")


def stata_table(content: bytes) -> Table:
    """Value labels stand for their codes, unless a column has numbers without one."""
    import pandas as pd

    try:
        with warnings.catch_warnings(action="ignore"):
            frame = pd.read_stata(io.BytesIO(content))
            codes = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    except Exception as error:  # a damaged file fails in many ways
        raise HolaError(f"The file cannot be read as Stata's: {error}.") from None
    for name in frame:
        if not all(isinstance(x, str) for x in getattr(frame[name].dtype, "categories", ())):
            frame[name] = codes[name]
        if frame[name].dtype == "float32":  # Stata's default; its digits are those that were typed
            frame[name] = frame[name].astype(str).astype(float)
    return Table.of_frame(frame)
