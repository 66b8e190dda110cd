"""Pieces shared by the time-series models, which condition on the years before each one."""

import numpy as np
import xarray as xr

from bayesdemog.core.errors import InputError, warn
from bayesdemog.core.validation import describe

FEWEST_YEARS = 8


def usable_years(known: xr.DataArray, lags: int, name: str) -> np.ndarray:
    """Return the positions of the years that are known, as are the ``lags`` years before."""
    usable = np.flatnonzero(known.rolling(year=min(lags + 1, known.size)).sum() == lags + 1)
    if usable.size + lags < FEWEST_YEARS:
        raise InputError(
            f"{name} needs {FEWEST_YEARS} consecutive years with every age known, but has "
            f"{describe(known['year'].values[known.values])}. Give a longer series, or give "
            "bd.project your own assumption."
        )
    if not known.all():
        years = describe(known["year"].values[~known.values])
        warn(f"{name} is incomplete in {years}, which the fit leaves out.")
    return usable
