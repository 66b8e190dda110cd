"""An ARMA model of total net migration, spread over ages and sexes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesdemog.core.accounts import gross_balance
from bayesdemog.core.errors import InputError
from bayesdemog.core.validation import require_values, require_variables
from bayesdemog.models.base import Streams
from bayesdemog.models.bayesian import BayesianModel
from bayesdemog.models.priors import (
    CORRELATION,
    POSITIVE,
    REAL,
    Prior,
    Range,
    correlation,
    log_normal,
)
from bayesdemog.models.series import usable_years

if TYPE_CHECKING:
    from bayesdemog.models.graph import Graph

_RANGES = {"level": REAL, "ar": CORRELATION, "ma": CORRELATION, "volatility": POSITIVE}
_RECENT_YEARS, _PATTERN_YEARS = 10, 25


@dataclass(frozen=True, kw_only=True)
class MigrationARIMA(BayesianModel):
    r"""A model of net migration.

    Parameters
    ----------
    start : int, optional
        The first year to fit. By default years before 1950 are left out, with a warning.
    priors : mapping of str to Prior
        Replaces the priors of ``level`` and ``volatility`` (in persons a year, and by default
        scaled to the data), ``ar`` and ``ma``.

    Notes
    -----
    The data are ``net``, or ``immigrants`` and ``emigrants``. The total is ARMA(1, 1),

    .. math:: N_t - \mu = \phi (N_{t-1} - \mu) + \sigma (\varepsilon_t + \theta \varepsilon_{t-1}).

    Each age and sex gets its mean of the last ten years, a share :math:`s_x \ge 0` of the total's
    departure from that mean, and a persistent residual that sums to zero:

    .. math:: n_{x,t} = \bar n_x + s_x (N_t - \bar N) + e_{x,t}.

    Nothing is divided by the total, so the pattern holds when it is near zero or changes sign.

    Examples
    --------
    >>> import bayesdemog as bd
    >>> fit = bd.MigrationARIMA().fit(bd.datasets.denmark()["migration"], seed=1)  # doctest: +SKIP
    >>> fit.forecast(until=2070, seed=1)["net"].sum(["age", "sex"])  # doctest: +SKIP
    """

    _COMPONENT = "migration"

    def _ranges(self) -> dict[str, Range]:
        return _RANGES

    def _default_priors(self, design: xr.Dataset) -> dict[str, Prior]:
        total = design["total"].values
        return {
            "level": Prior("Normal", mu=total.mean(), sigma=total.std()),
            "ar": correlation(0.6, 0.3),
            "ma": correlation(0, 0.3),
            "volatility": log_normal(np.sqrt(np.mean((total - design["previous"].values) ** 2)), 1),
        }

    def _checked(self, data: xr.Dataset) -> xr.Dataset:
        if "net" not in data and "immigrants" in data and "emigrants" in data:
            for name in ("immigrants", "emigrants"):
                require_values(data[name], name, missing=True)
            data = data.assign(net=gross_balance(data))
        require_variables(data, "migration", "net")
        require_values(data["net"], "net", signed=True, missing=True)
        return data[["net"]].astype(float)

    def _design(self, data: xr.Dataset) -> xr.Dataset:
        net, years = data["net"].values, data["year"].values
        total = net.reshape(years.size, -1).sum(-1)
        known = ~np.isnan(total)
        usable = usable_years(data["year"].copy(data=known), 1, "migration")
        if np.ptp(total[usable]) <= 1e-9 * np.abs(net[known]).max():
            raise InputError(
                "Total net migration is the same in every year, so its uncertainty cannot be "
                "estimated. Give it to bd.project as it is, or leave migration out."
            )
        # A shock is recovered from the years before it, as far back as the last gap.
        lag = np.subtract.outer(usable, usable)
        same_run = lag == np.subtract.outer(np.arange(usable.size), np.arange(usable.size))
        earlier = ("year", "earlier_year")
        last = np.flatnonzero(known)[-1]
        return xr.Dataset(
            {
                "total": ("year", total[usable]),
                "previous": ("year", total[usable - 1]),
                "lag": (earlier, np.where(same_run, lag, 0).clip(0)),
                "recalled": (earlier, same_run & (lag >= 0)),
                "last_total": total[last],
                "last_year": years[last],
                **_pattern(net[known], "age" in data.dims),
            },
            {"year": years[usable]},
        )

    def _observed(self, design: xr.Dataset) -> xr.Dataset:
        return design[["total"]]

    def _build(self, graph: "Graph") -> None:
        import pymc as pm

        level, ar, ma, volatility = (graph.prior(name) for name in _RANGES)
        surprise = graph["total"] - level - ar * (graph["previous"] - level)
        powers = (-ma) ** np.arange(graph.shape("year")[0], dtype=float)
        shocks = (powers[graph["lag"].astype("int64")] * graph["recalled"]) @ surprise
        pm.Normal(
            "total", graph["total"] - shocks, volatility, observed=graph["total"], dims="year"
        )
        graph.keep("last_shock", shocks[-1])

    def _paths(
        self, sample: xr.Dataset, design: xr.Dataset, years: np.ndarray, streams: Streams
    ) -> np.ndarray:
        level, ar, ma, volatility = (sample[name].values for name in _RANGES)
        mean, share, residuals = (design[name].values for name in ("mean", "share", "residual"))
        steps, persistence = years[-1] - int(design["last_year"]), float(design["persistence"])
        total = float(design["last_total"])
        shock = sample["last_shock"].values * bool(design["year"][-1] == design["last_year"])
        shocks = volatility * streams("total").standard_normal((steps, level.size))
        # Future residuals are random blends of past ones, and so keep their shapes and zero sum.
        blends = streams("pattern").standard_normal((steps, level.size, len(residuals)))
        blends *= np.sqrt((1 - persistence**2) / len(residuals))
        net, residual = np.empty((level.size, steps, mean.size)), residuals[-1]
        for step in range(steps):
            total = level + ar * (total - level) + ma * shock + shocks[step]
            shock, residual = shocks[step], persistence * residual + blends[step] @ residuals
            net[:, step] = mean + np.outer(total - mean.sum(), share) + residual
        return net[:, -years.size :]

    def _labelled(self, paths: xr.DataArray) -> xr.Dataset:
        return paths.to_dataset(name="net", promote_attrs=True)


def _pattern(net: np.ndarray, by_age: bool) -> dict[str, tuple]:
    """Describe how the ages and sexes have moved with the total, and apart from it."""
    from scipy.ndimage import gaussian_filter1d

    cells = net.reshape(len(net), -1)[-_PATTERN_YEARS:]
    total = cells.sum(-1)
    # The small ridge towards the usual size of each flow settles a total that has barely moved.
    slope = (total - total.mean()) @ cells + 1e-9 * np.abs(cells).sum(0) + 1e-300
    if by_age and net.shape[-1] > 40:
        slope = gaussian_filter1d(slope.reshape(net.shape[1:]), 1.0).ravel()
    share = slope.clip(0) / slope.clip(0).sum()
    mean = cells[-_RECENT_YEARS:].mean(0)
    residual = cells - mean - np.outer(total - mean.sum(), share)
    persistence = np.sum(residual[1:] * residual[:-1]) / max(np.sum(residual**2), 1e-300)
    return {
        "mean": ("cell", mean),
        "share": ("cell", share),
        "residual": (("past", "cell"), residual),
        "persistence": ((), np.clip(persistence, 0, 0.95)),
    }
