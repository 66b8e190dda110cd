"""A time-series model of the level, timing and spread of fertility."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy.special import softmax

from bayesdemog.core.ages import closed_widths, with_widths
from bayesdemog.core.errors import InputError
from bayesdemog.core.indicators import fertility_rates
from bayesdemog.models.base import Streams
from bayesdemog.models.bayesian import BayesianModel
from bayesdemog.models.priors import CORRELATION, POSITIVE, Prior, Range, correlation, log_normal
from bayesdemog.models.series import usable_years

if TYPE_CHECKING:
    from bayesdemog.models.graph import Graph

_PRIORS = {
    "tfr_level": log_normal(1.75, 0.15),
    "tfr_persistence": Prior("Beta", alpha=60, beta=3),
    "tfr_momentum": correlation(0.3, 0.2),
    "tfr_volatility": log_normal(0.03, 1),
    "mean_age_level": log_normal(31, 0.08),
    "mean_age_persistence": Prior("Beta", alpha=150, beta=3),
    "mean_age_momentum": correlation(0.5, 0.3),
    "mean_age_volatility": log_normal(0.002, 1),
    "spread_level": log_normal(5.6, 0.1),
    "spread_persistence": Prior("Beta", alpha=60, beta=3),
    "spread_momentum": correlation(0.3, 0.3),
    "spread_volatility": log_normal(0.005, 1),
}
_INDICATORS = ("tfr", "mean_age", "spread")
_PARAMETERS = ("level", "persistence", "momentum", "volatility")
_PATTERN_YEARS = 5
# Unbounded, one path in a thousand would have mothers of 43 on average within a century.
_REACH = {"mean_age": 1.25, "spread": 1.4}


@dataclass(frozen=True, kw_only=True)
class FertilityARIMA(BayesianModel):
    r"""A model of total fertility, and of the mean and the spread of the age at birth.

    Parameters
    ----------
    start : int, optional
        The first year to fit. By default years before 1950 are left out, with a warning.
    priors : mapping of str to Prior
        Replaces priors. A name joins ``tfr``, ``mean_age`` or ``spread`` to ``level`` (in children
        or years), ``persistence``, ``momentum`` or ``volatility``, as in ``"tfr_level"``.

    Notes
    -----
    The data are ``rate`` by ``year`` and ``age``, or ``births`` with ``exposure``. The log
    :math:`y_t` of each indicator is an ARIMA(2, 0, 0) process with real roots,

    .. math:: (1 - \rho B)(1 - \phi B)(y_t - \log \mu) = \sigma \varepsilon_t.

    Over a few years it moves like a random walk with momentum :math:`\phi`; over decades it returns
    to the level :math:`\mu`, with persistence :math:`\rho`. The age pattern of the last five years
    is tilted to each year's mean and spread. A hyperbolic tangent keeps those two within
    factors of 1.25 and 1.4 of their last values. The default priors suit low-fertility countries.

    Examples
    --------
    >>> import bayesdemog as bd
    >>> fit = bd.FertilityARIMA().fit(bd.datasets.denmark()["fertility"], seed=1)  # doctest: +SKIP
    >>> bd.indicators.total_fertility(fit.forecast(until=2070, seed=1))  # doctest: +SKIP
    """

    _COMPONENT = "fertility"

    def _ranges(self) -> dict[str, Range]:
        bounded = ("persistence", "momentum")
        return {name: CORRELATION if name.endswith(bounded) else POSITIVE for name in _PRIORS}

    def _default_priors(self, design: xr.Dataset) -> dict[str, Prior]:
        return _PRIORS

    def _checked(self, data: xr.Dataset) -> xr.Dataset:
        rate = fertility_rates(data)
        return with_widths(rate, closed_widths(rate, "fertility")).to_dataset()

    def _design(self, data: xr.Dataset) -> xr.Dataset:
        widths = data["age_width"].values
        children = data["rate"].values * widths
        known = data["year"].copy(data=children.sum(-1) > 0)
        usable = usable_years(known, 2, "fertility")
        children = np.where(known.values[:, None], children, np.nan)
        tfr = children.sum(-1)
        shares, midpoints = children / tfr[:, None], data["age"].values + widths / 2
        mean = shares @ midpoints
        variance = shares @ (midpoints**2 + widths**2 / 12) - mean**2
        series = np.log([tfr, mean, np.sqrt(variance)]).T
        # A series that never moves, as where one age pattern was scaled to each year, stays put.
        moving = np.nanmax(series, 0) - np.nanmin(series, 0) > 1e-6
        if not moving[0]:
            raise InputError(
                "Total fertility is the same in every year, so its uncertainty cannot be "
                "estimated. Give these rates to bd.project as they are."
            )
        last = np.flatnonzero(known)[-1]
        lagged = np.stack([series[usable - lag][:, moving] for lag in range(3)])
        return xr.Dataset(
            {
                "lagged": (("lag", "year", "moving"), lagged),
                "latest": (("last", "indicator"), series[[last - int(known[last - 1]), last]]),
                "pattern": ("age", shares[known.values][-_PATTERN_YEARS:].mean(0)),
                "reach": ("bounded", np.log(list(_REACH.values()))),
                "midpoint": ("age", midpoints),
                "width": ("age", widths),
                "last_year": data["year"].values[last],
            },
            {
                "year": data["year"].values[usable],
                "indicator": list(_INDICATORS),
                "bounded": list(_REACH),
                "moving": np.array(_INDICATORS)[moving],
            },
        )

    def _observed(self, design: xr.Dataset) -> xr.Dataset:
        return design["lagged"].isel(lag=0).to_dataset(name="log_indicator")

    def _build(self, graph: "Graph") -> None:
        import pymc as pm

        level, persistence, momentum, volatility = (
            pm.math.stack([graph.prior(f"{name}_{part}") for name in graph.design["moving"].values])
            for part in _PARAMETERS
        )
        now, last, before = (graph["lagged"][lag] for lag in range(3))
        expected = _expected(last, before, pm.math.log(level), persistence, momentum)
        graph.shape("year", "moving")
        pm.Normal("log_indicator", expected, volatility, observed=now, dims=("year", "moving"))

    def _paths(
        self, sample: xr.Dataset, design: xr.Dataset, years: np.ndarray, streams: Streams
    ) -> np.ndarray:
        draws, steps = sample.sizes["draw"], years[-1] - int(design["last_year"])
        indicators = []
        for name in _INDICATORS:
            before, last = design["latest"].sel(indicator=name).values
            path = np.full((steps, draws), last)
            if name in design["moving"].values:
                level, *roots, volatility = (sample[f"{name}_{p}"].values for p in _PARAMETERS)
                shocks = volatility * streams(name).standard_normal((steps, draws))
                for step in range(steps):
                    path[step] = _expected(last, before, np.log(level), *roots) + shocks[step]
                    before, last = last, path[step]
            if name in design["bounded"].values:
                reach = design["reach"].sel(bounded=name).item()
                start = design["latest"].sel(indicator=name).values[-1]
                path = start + reach * np.tanh((path - start) / reach)
            indicators.append(np.exp(path[-years.size :].T))
        tfr, mean, spread = indicators
        return tfr[..., None] * _tilted(design, mean, spread) / design["width"].values


def _expected(
    last: np.ndarray,
    before: np.ndarray,
    level: np.ndarray,
    persistence: np.ndarray,
    momentum: np.ndarray,
) -> np.ndarray:
    return (
        level
        + (persistence + momentum) * (last - level)
        - persistence * momentum * (before - level)
    )


def _tilted(design: xr.Dataset, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return the shares nearest to the pattern, in relative entropy, with these moments."""
    pattern, midpoint, width = (design[name].values for name in ("pattern", "midpoint", "width"))
    centre, scale = pattern @ midpoint, 10.0
    ages = (midpoint - centre) / scale
    features = np.stack([ages, ages**2 + (width / scale) ** 2 / 12], -1)
    products = (features[:, :, None] * features[:, None, :]).reshape(-1, 4)
    target = np.stack([(mean - centre) / scale, ((mean - centre) ** 2 + spread**2) / scale**2], -1)
    log_pattern = np.log(pattern, out=np.full_like(pattern, -np.inf), where=pattern > 0)
    # The ridge keeps the tilt finite where no schedule on these ages has the moments.
    tilt, ridge = np.zeros_like(target), 1e-5
    for _ in range(12):
        shares = softmax(log_pattern + tilt @ features.T, -1)
        moments = shares @ features
        covariance = (shares @ products).reshape(*mean.shape, 2, 2) + ridge * np.eye(2)
        covariance -= moments[..., :, None] * moments[..., None, :]
        step = np.linalg.solve(covariance, (target - moments - ridge * tilt)[..., None])[..., 0]
        tilt += step / np.maximum(np.linalg.norm(step, axis=-1, keepdims=True), 1)
    return softmax(log_pattern + tilt @ features.T, -1)
