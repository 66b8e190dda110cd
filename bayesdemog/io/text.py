"""From the bytes of a file to a table of text cells."""

import codecs
import csv
import gzip
import io
import zlib
from pathlib import Path

import pandas as pd

from bayesdemog.core.errors import InputError, warn

DELIMITERS = (",", ";", "\t", "|")
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive. Save the table as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook. Save the table as CSV",
    b"\x89HDF": "a NetCDF file. Open it with bd.load",
}


def read_text(path: Path, encoding: str | None) -> str:
    """Return the text of a file, gzipped or not."""
    try:
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"It cannot be read: {getattr(error, 'strerror', None) or error}."
        ) from None
    for magic, what in _NOT_TEXT.items():
        if content.startswith(magic):
            raise InputError(f"It is {what}.")
    text = _decode(content, encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError("It is not plain text. If it is UTF-16, pass encoding='utf-16-le'.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(content: bytes, encoding: str | None) -> str:
    if encoding is None and content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        return content.decode(encoding or "utf-8")
    except (LookupError, UnicodeError) as error:
        if encoding is not None:
            raise InputError(f"It cannot be decoded as {encoding}: {error}.") from None
    warn("A file is not UTF-8, and is read as Windows-1252. If labels look wrong, pass encoding=.")
    return content.decode("cp1252", errors="replace")


def delimited_table(text: str, headings: set[str]) -> tuple[pd.DataFrame, str]:
    """Return the cells under the first row that has one of ``headings``, and the delimiter.

    The table's index holds line numbers.
    """
    lines = text.split("\n")
    for start, line in enumerate(lines[:100]):
        for delimiter in DELIMITERS:
            cells = [heading(cell.strip().strip('"')) for cell in line.split(delimiter)]
            if sum(map(bool, cells)) > 1 and headings.intersection(cells):
                return _cells(lines, start, delimiter), delimiter
    raise InputError(
        "No row of headings has year, age or sex. Give one row per cell, in columns such as "
        "year,sex,age,deaths; rename other headings with columns={'yours': 'year'}."
    )


def heading(name: object) -> str:
    """Spell a column's name as we do."""
    return "_".join(str(name).lower().split())


def _cells(lines: list[str], start: int, delimiter: str) -> pd.DataFrame:
    source = io.StringIO("\n".join(lines[start:]))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    rows: dict[int, list[str]] = {}
    try:
        names = next(reader)
        while not names[-1].strip():
            names.pop()
        for row in reader:
            line = start + reader.line_num
            if not "".join(row).strip():
                continue
            if len(row) < len(names) or "".join(row[len(names) :]).strip():
                raise InputError(
                    f"Line {line} has {len(row)} cells under {len(names)} headings: "
                    f"{lines[line - 1][:60]!r}. Remove notes, and quote cells that hold "
                    f"{delimiter!r}."
                )
            rows[line] = row[: len(names)]
    except csv.Error as error:
        raise InputError(f"Line {start + reader.line_num} is not valid CSV: {error}.") from None
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="line"), names, dtype=object)
