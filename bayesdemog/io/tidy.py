"""From a table with one row per cell to a Dataset."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog.core.errors import InputError, warn
from bayesdemog.core.validation import describe, first_cell
from bayesdemog.io import cells
from bayesdemog.io.text import heading

VARIABLES = ("population", "deaths", "births", "exposure", "rate", "net", "immigrants", "emigrants")
AXES = ("year", "sex", "age")
# These label cells even where they are written as numbers.
LABELS = ("draw", "scenario", "country", "region", "state", "origin", "destination")
_RATES = {"mx": 1.0, "asfr": 1.0, "asfr_per_1000": 1000.0, "rate_per_1000": 1000.0}
_MOST_CELLS = 200_000_000


def tidy_dataset(
    table: pd.DataFrame, columns: Mapping[str, str], decimal: str | None, delimiter: str = ","
) -> xr.Dataset:
    """Convert a table whose index names its lines or rows."""
    table = _renamed(table, columns)
    if table.empty:
        raise InputError("The table has no rows.")
    measured = [name for name in table if name not in AXES + LABELS]
    decimal = decimal or cells.decimal_mark([table[name] for name in measured], delimiter)
    values, notes = _values_and_notes(table, measured, decimal)
    widths = values.pop("age_width", np.full(len(table), np.nan))
    if not values:
        raise InputError(f"No column holds numbers. Add one, such as {describe(VARIABLES[:3])}.")
    keys = _keys(table, widths)
    kept = _without_totals(keys)
    keys = keys[kept].drop(columns=[n for n in ("sex", "age") if _all_totals(keys[kept], n)])
    groups = keys[["age", "age_width"]] if "age" in keys else None
    keys = keys.drop(columns="age_width", errors="ignore")
    for name in list(notes):
        wider = keys.assign(**{name: notes[name][kept]})
        if wider.duplicated().sum() < (keys.duplicated().sum() if keys.shape[1] else len(keys)):
            keys = wider
            del notes[name]
    data = _gridded(keys, {name: column[kept] for name, column in (values | notes).items()})
    data = data.set_coords(list(notes))
    for name, column in notes.items():
        if len(set(column[kept])) == 1:
            data = data.assign_coords({name: column[kept][0]})
    return data if groups is None else _with_age_widths(data, groups)


def _renamed(table: pd.DataFrame, columns: Mapping[str, str]) -> pd.DataFrame:
    names = [heading(name) for name in table.columns]
    renames = {heading(old): heading(new) for old, new in columns.items()}
    if absent := sorted(set(renames) - set(names)):
        raise InputError(f"columns names {absent[0]!r}, but the headings are {describe(names)}.")
    table = table.set_axis([renames.get(name, name) for name in names], axis=1)
    if table.columns.has_duplicates:
        raise InputError(
            f"Two columns are called {table.columns[table.columns.duplicated()][0]!r}."
        )
    if not set(AXES) & set(table):
        raise InputError(
            f"None of the columns ({describe(table)}) is year, age or sex. "
            "Rename one with columns={'yours': 'year'}."
        )
    # R and pandas write row numbers under an empty heading.
    return table.drop(columns=["", "unnamed:_0"], errors="ignore")


def _values_and_notes(
    table: pd.DataFrame, names: list[str], decimal: str
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    values, notes = {}, {}
    for name in names:
        column, wrong = cells.numbers(table[name], decimal)
        if not wrong.any():
            values[name] = column
        elif name in (*VARIABLES, *_RATES, "age_width"):
            raise InputError(
                f"{name} is {table[name][wrong].iloc[0]!r} on {cells.place(table, wrong)}, which "
                "is not a number. Correct it, or leave the cell empty if it is unknown."
            )
        else:
            notes[name] = np.array([str(cell).strip() for cell in table[name].fillna("")])
    for name, per in _RATES.items():
        if name in values and "rate" not in values:
            values["rate"] = values.pop(name) / per
    return values, notes


def _keys(table: pd.DataFrame, widths: np.ndarray) -> pd.DataFrame:
    keys = pd.DataFrame(index=table.index)
    for name in LABELS:
        if name in table:
            keys[name] = _labels(table[name])
    if "year" in table:
        keys["year"] = _parsed(table["year"], cells.year_label)
    if "sex" in table:
        keys["sex"] = _parsed(table["sex"], cells.sex_label)
    if "age" in table:
        ages = _parsed(table["age"], cells.age_label)
        keys["age"] = [age if age == cells.TOTAL else age[0] for age in ages]
        labelled = [np.nan if age == cells.TOTAL else age[1] for age in ages]
        keys["age_width"] = np.where(np.isnan(widths), labelled, widths)
    return keys


def _labels(column: pd.Series) -> pd.Series:
    text = column.astype(object).where(column.notna(), "").astype(str).str.strip()
    if (text == "").any():
        raise InputError(f"{column.name} is empty on {cells.place(text, text == '')}. Fill it in.")
    return text.astype(int) if text.str.fullmatch(r"0|[1-9]\d{0,14}").all() else text


def _parsed(column: pd.Series, parse: Callable[[str], Any]) -> list[Any]:
    codes, labels = pd.factorize(column, use_na_sentinel=False)
    parsed = []
    for code, label in enumerate(labels):
        try:
            parsed.append(parse(" ".join(str(label).lower().split())))
        except ValueError as remedy:
            where = cells.place(column, codes == code)
            raise InputError(f"{column.name} is {str(label)!r} on {where}. {remedy}.") from None
    return [parsed[code] for code in codes]


def _all_totals(keys: pd.DataFrame, name: str) -> bool:
    return name in keys and bool((keys[name].astype(object) == cells.TOTAL).all())


def _without_totals(keys: pd.DataFrame) -> np.ndarray:
    kept = np.ones(len(keys), bool)
    for name in ("sex", "age"):
        if name in keys and not _all_totals(keys, name):
            totals = (keys[name].astype(object) == cells.TOTAL).to_numpy()
            if totals.any():
                warn(f"Totals over {name} are left out, the first on {cells.place(keys, totals)}.")
            kept &= ~totals
    return kept


def _gridded(keys: pd.DataFrame, columns: dict[str, np.ndarray]) -> xr.Dataset:
    if keys.empty:
        raise InputError("The table holds only totals. Give rows by year, age or sex.")
    if (repeated := keys.duplicated()).any():
        cell = ", ".join(f"{name}={value}" for name, value in keys[repeated].iloc[0].items())
        raise InputError(
            f"{cell} occurs again on {cells.place(keys, repeated)}. Remove the repeat; if another "
            "column tells the rows apart, rename it: columns={'yours': 'region'}."
        )
    dims = sorted(keys, key=lambda name: AXES.index(name) if name in AXES else -1)
    coords, codes = {}, []
    for dim in dims:
        coords[dim], code = np.unique(np.array(keys[dim].tolist()), return_inverse=True)
        codes.append(code)
    shape = tuple(len(labels) for labels in coords.values())
    if math.prod(shape) > _MOST_CELLS:
        raise InputError(f"Its labels span {math.prod(shape):,} cells. Give one row for each cell.")
    absent = xr.DataArray(np.ones(shape, bool), coords, dims)
    absent.values[tuple(codes)] = False
    if absent.any():
        warn(
            f"{int(absent.sum()):,} cells have no row and are read as missing, the first at "
            f"{first_cell(absent)}. If they mean zero, use .fillna(0)."
        )
    data = xr.Dataset(coords=coords)
    for name, column in columns.items():
        grid = np.full(shape, np.nan if column.dtype.kind == "f" else "", column.dtype)
        grid[tuple(codes)] = column
        data[name] = (dims, grid)
    return data


def _with_age_widths(data: xr.Dataset, groups: pd.DataFrame) -> xr.Dataset:
    stated = groups.dropna().drop_duplicates()
    if (twice := stated["age"].duplicated()).any():
        raise InputError(
            f"The group from age {stated['age'][twice].iloc[0]} has a second width on "
            f"{cells.place(stated, twice)}. Use the same age groups throughout."
        )
    ages = data["age"].values
    widths = stated.set_index("age")["age_width"].reindex(ages).to_numpy(float)
    gaps = np.diff(ages)
    if (wrong := np.flatnonzero((widths[:-1] != gaps) & ~np.isnan(widths[:-1]))).size:
        raise InputError(
            f"The group from age {ages[wrong[0]]} is {widths[wrong[0]]:g} years wide, but the next "
            f"starts at {ages[wrong[0] + 1]}. Remove overlapping groups, and supply absent ones."
        )
    # Among single ages, a gap is a lost row rather than a wider group.
    lost = (gaps > 1) & np.isnan(widths[:-1]) & (np.append(gaps[1:], 0) == 1)
    if lost.any():
        raise InputError(
            f"There is no row for age {ages[np.argmax(lost)] + 1}. Add it, with empty cells if "
            "unknown, or write the group before it as a range such as 12-14."
        )
    if np.isnan(widths[-1]):
        return data
    return data.assign_coords(age_width=("age", np.append(gaps, widths[-1])))
