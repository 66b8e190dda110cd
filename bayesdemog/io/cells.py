"""The ways people write numbers, ages, years and sexes."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.core.errors import InputError

TOTAL = "total"
MISSING = ("", ".", "..", "...", ":", "na", "n/a", "#n/a", "nan", "null", "none", "<na>")

_TOTALS = {"total", "all", "both", "t", "all ages", "both sexes", "persons"}
_SEX_WORDS = {
    **dict.fromkeys(["female", "females", "f", "woman", "women", "girls"], "female"),
    **dict.fromkeys(["male", "males", "m", "man", "men", "boys"], "male"),
    **dict.fromkeys(_TOTALS, TOTAL),
}
_DASH = r"\s*(?:[-\u2010-\u2015]|to)\s*"
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:\{0}\d{{3}})+"


def place(cells: pd.Series | pd.DataFrame, mask: Any) -> str:
    """Name the first line of a file, or row of a DataFrame, where ``mask`` is true."""
    return f"{cells.index.name} {cells.index[np.argmax(np.asarray(mask))]}"


def decimal_mark(columns: list[pd.Series], delimiter: str) -> str:
    """Tell a decimal point from a decimal comma, or refuse to guess."""
    texts = [_compact(column) for column in columns if column.dtype.kind not in "iuf"]
    if not texts:
        return "."
    cells = pd.concat(texts)
    cells = cells[cells.str.fullmatch(r"[-+]?[\d.,]*\d(?:e[-+]?\d+)?")]
    commas, points = (cells[cells.str.contains(mark, regex=False)] for mark in ",.")
    if commas.empty and (points.empty or delimiter != ";"):
        return "."
    for mark, other, marked in ((".", ",", points), (",", ".", commas)):
        if (marked.str.count(re.escape(mark)) > 1).any():
            return other
    for mark, marked in ((".", points), (",", commas)):
        last = marked[marked.str.contains(rf"\{mark}[^.,]*$")]
        if not last.str.fullmatch(_GROUPED.format(mark)).all():
            return mark
    doubtful = points if commas.empty else commas
    raise InputError(
        f"{doubtful.iloc[0]!r} on {place(doubtful, [True])} could have a decimal mark or a "
        "thousands separator. Pass decimal='.' or decimal=','."
    )


def numbers(column: pd.Series, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a column as floats, and a mask of the cells that are neither numbers nor missing."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool)
    text = _compact(column)
    thousands = "," if decimal == "." else "."
    grouped = text.str.fullmatch(_GROUPED.format(thousands) + rf"(?:\{decimal}\d*)?")
    text = text.mask(grouped, text.str.replace(thousands, ""))
    valid = text.str.fullmatch(rf"[-+]?(?:(?:\d+\{decimal}?\d*|\{decimal}\d+)(?:e[-+]?\d+)?|inf)")
    values = text.where(valid, "nan").str.replace(decimal, ".").to_numpy(object).astype(float)
    return values, (~valid & ~text.isin(MISSING)).to_numpy()


def _compact(column: pd.Series) -> pd.Series:
    text = column.astype(object).where(column.notna(), "").astype(str).str.strip().str.lower()
    text = text.str.replace("(?<=\\d)[ '\u00a0\u202f\u2019](?=\\d{3}(?!\\d))", "", regex=True)
    return text.str.replace("\u2212", "-")


def sex_label(text: str) -> str:
    """Return ``female``, ``male`` or ``total``."""
    if text not in _SEX_WORDS:
        raise ValueError("Write female and male; codes such as 1 and 2 differ between sources")
    return _SEX_WORDS[text]


def year_label(text: str) -> int:
    """Return a year, or the first year of a period."""
    if not (match := re.fullmatch(rf"(\d{{1,4}})(?:[.,]0+|{_DASH}\d{{4}})?", text)):
        raise ValueError("Write years as whole numbers, and remove totals and notes")
    return int(match[1])


def age_label(text: str) -> tuple[int, float] | str:
    """Return a group's lower bound and its width (NaN if the label does not say), or ``total``."""
    if text in _TOTALS:
        return TOTAL
    text = re.sub(r"\s*\byears?\b", "", text)
    # The Human Fertility Database writes its youngest group as "12-".
    if match := re.fullmatch(r"(\d{1,3})(?:[.,]0+|-)?", text):
        return int(match[1]), np.nan
    if match := re.fullmatch(r"(\d{1,3})\s*(?:\+|(?:and|or) (?:over|older|more))", text):
        return int(match[1]), np.inf
    if match := re.fullmatch(r"(?:<|under)\s*([15])", text):
        return 0, float(match[1])
    if (match := re.fullmatch(rf"(\d{{1,3}}){_DASH}(\d{{1,3}})", text)) and (
        int(match[2]) >= int(match[1])
    ):
        return int(match[1]), int(match[2]) - int(match[1]) + 1.0
    raise ValueError("Write ages like 0, 1-4 or 85+")
