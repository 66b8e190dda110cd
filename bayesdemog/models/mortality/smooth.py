"""The default model: a Lee-Carter trend, with smooth and persistent deviations from it.

Deviations are written in a few modes over age and over time, and in one channel for what the sexes
share and another for their contrast. Where populations are pooled, each channel has a layer that
is common to all of them and a layer for each.
"""

from typing import TYPE_CHECKING, ClassVar

import numpy as np
import xarray as xr

from bayesdemog.models.base import Streams
from bayesdemog.models.mortality import levels, processes
from bayesdemog.models.mortality.structure import TYPICAL_DISPERSION, Structure
from bayesdemog.models.mortality.table import working_response
from bayesdemog.models.priors import POSITIVE, REAL, Prior, Range, log_normal

if TYPE_CHECKING:
    from bayesdemog.models.graph import Graph, Tensor

# Fixed shapes, chosen by backtests on five countries (docs/validation.md). Scales are learnt.
# A process over time has the half-life of its level, that of its slope, and the slope's sd.
TREND = (np.inf, 32.0, 0.5)
CHANNELS = {"deviation": (15.6, 5.4, 0.96), "sex_gap": (19.0, 12.0, 0.78)}
# Without a trend of its own, a population that has caught up must not be pulled back quickly.
POOLED_CHANNELS = {"deviation": (60.0, 5.4, 0.96), "sex_gap": (30.0, 12.0, 0.78)}
AGE_WARP, AGE_LENGTH, ALL_AGES_SHARE = 12.0, 10.0, 0.2
AMPLITUDE = ((20, 50, 100), (1.6, 1.0, 0.5))
USUAL_B = ((0, 25, 70, 100), (2.0, 1.0, 1.0, 0.25))
AGE_MODES, YEARS_PER_MODE = 24, 3


class SmoothTrend(Structure):
    """log m = a + b k + c h + u ± v."""

    TARGET_ACCEPT = 0.85
    PRIORS: ClassVar[dict[str, tuple[Prior, Range]]] = {
        "improvement": (Prior("Normal", mu=0.018, sigma=0.005), REAL),
        "k_scale": (log_normal(0.005, 0.4), POSITIVE),
        "b_scale": (log_normal(0.15, 0.4), POSITIVE),
        "shock_scale": (log_normal(0.02, 0.7), POSITIVE),
        "deviation_scale": (log_normal(0.012, 0.7), POSITIVE),
        "sex_gap_scale": (log_normal(0.005, 0.7), POSITIVE),
        "common_deviation_scale": (log_normal(0.008, 0.7), POSITIVE),
        "common_sex_gap_scale": (log_normal(0.004, 0.7), POSITIVE),
    }

    def design(self, table: xr.Dataset) -> xr.Dataset:
        """Add the bases, and the data's rough estimate of each mode."""
        years, ages = table["year"].values, table["midpoint"].values
        response, weight = working_response(table, TYPICAL_DISPERSION)
        amplitude = np.interp(ages, *AMPLITUDE)
        correlation = processes.age_correlation(ages, AGE_WARP, AGE_LENGTH)
        correlation = ALL_AGES_SHARE + (1 - ALL_AGES_SHARE) * correlation
        root = processes.square_root(np.outer(amplitude, amplitude) * correlation, AGE_MODES)
        typical = weight.sum(1).mean(0)
        basis, information = processes.decorrelated(root, np.diag(typical))
        projector = basis * typical[:, None] / information
        usual_b = np.interp(ages, *USUAL_B)
        # A hard winter or a bad influenza year strikes the old most.
        shock_loading = 0.5 + 0.5 / (1 + np.exp(-(ages - 65) / 8))
        # k has slow modes only: otherwise b would bend to the age pattern of influenza years.
        slow = min(max(years.size // YEARS_PER_MODE, 6), years.size - 1)
        trend_modes, trend_sd = processes.time_modes(np.array(TREND), years)
        design = table.assign(
            weight=(("member", "series", "age"), weight),
            response=(table["deaths"].dims, response),
            age_basis=(("age", "age_mode"), basis),
            projector=(("age", "age_mode"), projector),
            noise=(("member", "age_mode"), 1 / (weight.sum(1) @ basis**2)),
            usual_b=("age", usual_b),
            shock_loading=("age", shock_loading),
            elapsed=("year", years - years.mean()),
            k_shape=("shape", np.array(TREND)),
            k_modes=(("year", "slow_mode"), trend_modes[:, :slow]),
            k_sd=("slow_mode", trend_sd[:slow]),
            **levels.level_design(table, response, weight),
        )
        loadings = [np.tile(np.vstack([usual_b, shock_loading]), table.sizes["series"])]
        for name, signs in _channels(table).items():
            shape = np.array((POOLED_CHANNELS if table.sizes["member"] > 1 else CHANNELS)[name])
            modes, sd = processes.time_modes(shape, years)
            design[f"{name}_shape"] = ("shape", shape)
            design[f"{name}_modes"] = (("year", "mode"), modes)
            design[f"{name}_sd"] = ("mode", sd)
            estimate = np.einsum(
                "tm,tpsx,s,xj->mpj", modes, response, signs, projector, optimize=True
            )
            design[f"{name}_estimate"] = (("mode", "member", "age_mode"), estimate / signs.size)
            loadings.append(np.kron(signs, basis.T))
        design["loadings"] = (("factor", "series_age"), np.vstack(loadings))
        return design.assign_coords(
            slow_mode=np.arange(slow),
            b_mode=np.arange(1, basis.shape[1]),
            age_mode=np.arange(basis.shape[1]),
        )

    def build(self, graph: "Graph", offset: "Tensor | None") -> "Tensor":
        """Return the predictor."""
        from bayesdemog.models.mortality.smooth_graph import build_factors

        factors = build_factors(graph, _channels(graph.design), offset)
        period = factors.reshape((-1, graph.design.sizes["factor"])) @ graph["loadings"]
        return levels.build_level(graph) + period.reshape(graph.design["deaths"].shape)

    def absorbed(self, design: xr.Dataset, fields: np.ndarray) -> np.ndarray:
        """Return what deviations of a typical size would explain."""
        slow = design.sizes["slow_mode"]
        modes, sd = design["deviation_modes"].values[:, :slow], design["deviation_sd"].values[:slow]
        variance = (0.015 * sd[:, None]) ** 2
        shrinkage = variance / (variance + design["noise"].values.mean(0))
        estimate = modes.T @ fields.mean(-2) @ design["projector"].values
        return (modes @ (shrinkage * estimate) @ design["age_basis"].values.T)[..., None, :]

    def fitted(self, sample: xr.Dataset, design: xr.Dataset) -> np.ndarray:
        """Return the past predictor."""
        slow = design.sizes["slow_mode"]
        deviations = [
            sum(np.tensordot(design[f"{name}_modes"].values[:, :slow], c, 1) for _, c in layers)
            for name, layers in _layers(sample, design).items()
        ]
        shocks = sample["shock"].values.reshape(*sample["k"].shape, -1).swapaxes(0, 1)
        return _predictor(sample, design, sample["k"].values.T, shocks, deviations)

    def future(
        self, sample: xr.Dataset, design: xr.Dataset, years: np.ndarray, streams: Streams
    ) -> np.ndarray:
        """Continue each process, given its past."""
        past, slow = design["year"].values, design.sizes["slow_mode"]

        def onward(process: str, name: str, modes: np.ndarray, known: np.ndarray) -> np.ndarray:
            scale = sample[f"{name}_scale"].values.reshape(-1, *[1] * (known.ndim - 2))
            shape = design[f"{process}_shape"].values
            return processes.continued(shape, past, years, modes, known, scale, streams(name))

        improvement, modes = sample["improvement"].values, design["k_modes"].values
        wander = modes.T @ (sample["k"].values.T + np.outer(design["elapsed"], improvement))
        k = onward("k", "k", modes, wander) - np.outer(years - past.mean(), improvement)
        deviations = [
            sum(
                onward(name, layer, design[f"{name}_modes"].values[:, :slow], c)
                for layer, c in layers
            )
            for name, layers in _layers(sample, design).items()
        ]
        shocks = streams("shock").standard_normal((*k.shape, design.sizes["member"]))
        shocks *= sample["shock_scale"].values[:, None]
        return _predictor(sample, design, k, shocks, deviations)

    def params(self, draws: xr.Dataset, design: xr.Dataset) -> xr.Dataset:
        """Scale b to sum to one, and k and its drift to match."""
        b = _b(draws, design)
        total = b.sum("age")
        named = draws.drop_dims(["b_mode", "age_mode", "slow_mode"], errors="ignore")
        return named.assign(b=b / total, k=draws["k"] * total, drift=-draws["improvement"] * total)


def _channels(design: xr.Dataset) -> dict[str, np.ndarray]:
    if design.sizes["series"] == 1:
        return {"deviation": np.ones(1)}
    return {"deviation": np.ones(2), "sex_gap": np.array([-1.0, 1.0])}


def _layers(sample: xr.Dataset, design: xr.Dataset) -> dict[str, list[tuple[str, np.ndarray]]]:
    """Give each channel's coefficients by (mode, draw, member, age mode), layer by layer."""
    shape = (sample.sizes["draw"], design.sizes["slow_mode"], -1, design.sizes["age_mode"])
    return {
        name: [
            (layer, sample[layer].values.reshape(shape).swapaxes(0, 1))
            for layer in (name, f"common_{name}")
            if layer in sample
        ]
        for name in _channels(design)
    }


def _b(draws: xr.Dataset, design: xr.Dataset) -> xr.DataArray:
    change = draws["b_change"].values @ design["age_basis"].values[:, 1:].T
    coords = {"draw": draws["draw"].values, "age": design["age"].values}
    return xr.DataArray(design["usual_b"].values + change, coords)


def _predictor(
    sample: xr.Dataset, design: xr.Dataset, k: np.ndarray, shocks: np.ndarray, deviations: list
) -> np.ndarray:
    """Assemble factors that run by (year, draw, member, ...)."""
    deviations[0][..., 1:] += k[..., None, None] * sample["b_change"].values[:, None]
    trend = np.broadcast_to(k[..., None], shocks.shape)
    factors = np.concatenate([trend[..., None], shocks[..., None], *deviations], -1).swapaxes(0, 1)
    predictor = factors.reshape(-1, factors.shape[-1]) @ design["loadings"].values
    predictor = predictor.reshape(*factors.shape[:2], *design["deaths"].shape[1:])
    predictor += levels.drawn_level(sample, design)
    return predictor
