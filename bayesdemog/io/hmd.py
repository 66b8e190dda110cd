"""The Human Mortality Database's text files."""

import re
from pathlib import Path

import pandas as pd
import xarray as xr

from bayesdemog.core.errors import InputError, warn
from bayesdemog.io.tidy import tidy_dataset

_HEADER = re.compile(
    r"^ *Year +(?:Age +)?(?:Female +Male +Total|mx +qx .*) *$".replace(" ", r"[^\S\n]"),
    re.MULTILINE | re.IGNORECASE,
)
_SUBJECTS = {
    "death rates": "rate",
    "deaths": "deaths",
    "exposure": "exposure",
    "population": "population",
    "births": "births",
}


def is_hmd(text: str) -> bool:
    """Recognise a file by its headings."""
    return _HEADER.search(text[:2000]) is not None


def files_in(folder: Path) -> list[Path]:
    """Find the single-age deaths and exposures in a country's folder."""
    found = [sorted(folder.glob(f"*{name}_1x1.txt*")) for name in ("Deaths", "Exposures")]
    found = [[p for p in paths if not re.search(r"\bc[DE]", p.name)] for paths in found]
    if any(len(paths) != 1 for paths in found):
        raise InputError(
            "A folder must hold one Deaths_1x1.txt and one Exposures_1x1.txt from the Human "
            "Mortality Database. Otherwise, name a file."
        )
    return [paths[0] for paths in found]


def hmd_dataset(text: str) -> xr.Dataset:
    """Convert a period table of counts or rates, or a period life table."""
    header = _HEADER.search(text)
    assert header is not None
    title, names = text[: header.start()].lower(), header[0].split()
    if "cohort" in title:
        raise InputError(
            "It is a cohort table. Use the period table, whose years are calendar years."
        )
    first = text.count("\n", 0, header.end()) + 1
    lines = enumerate(text[header.end() :].split("\n"), first)
    rows = {number: line.split() for number, line in lines if line.strip()}
    for number, row in rows.items():
        if len(row) != len(names):
            raise InputError(f"Line {number} has {len(row)} cells under {len(names)} headings.")
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="line"), names, object)
    table = _present_territory(table.rename(columns={names[0]: "year"}))
    if names[2].lower() == "mx":
        return _life_table(table, title)
    subject = next((name for words, name in _SUBJECTS.items() if words in title), None)
    if subject is None:
        raise InputError(
            "Its title does not say whether it holds deaths, exposure, death rates, population or "
            "births. Restore the title line."
        )
    data = tidy_dataset(table, {}, ".")
    return (
        data[["female", "male"]]
        .to_dataarray("sex")
        .to_dataset(name=subject)
        .transpose("year", "sex", ...)
    )


def _present_territory(table: pd.DataFrame) -> pd.DataFrame:
    before = table["year"].str.endswith("-")
    if before.any():
        warn(
            f"The territory changed in {table['year'][before].iloc[0][:-1]}. Counts for such a "
            "year are those after the change."
        )
    return table[~before].assign(year=lambda rows: rows["year"].str.rstrip("+"))


def _life_table(table: pd.DataFrame, title: str) -> xr.Dataset:
    # Lx and lx differ only in case, which headings ignore.
    data = tidy_dataset(table.rename(columns={"Lx": "lived"}), {}, ".")
    data = data.rename(lived="Lx", tx="Tx")
    sex = re.search(r"\b(female|male)s\b", title)
    return data.assign_coords(sex=sex[1]) if sex else data
