"""Population pyramids."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdemog.core.ages import age_widths
from bayesdemog.core.summaries import FRACTILES, quantiles
from bayesdemog.core.validation import as_array, require_dims
from bayesdemog.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pyramid(
    population: xr.DataArray,
    outline: xr.DataArray | None = None,
    *,
    fractiles: Sequence[float] = FRACTILES,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one year's population by age and sex, with bands if it has draws.

    Parameters
    ----------
    population : DataArray
        By ``sex``, ``age`` and perhaps ``draw``. Groups are shown per year of age, and an open
        group is as wide as the one before it.
    outline : DataArray, optional
        A population to compare with, such as today's.
    fractiles : sequence of float
        Limits of the bands, in pairs.
    title : str, optional
        A heading. By default it gives the year.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import bayesdemog as bd
    >>> people = bd.datasets.denmark()["population"]["population"]
    >>> bd.plot.pyramid(people.sel(year=2013), people.sel(year=1971)).get_title("left")
    'Population in 2013'
    """
    people, edges = _per_year_of_age(population, "population", "draw")
    uncertain, bands = "draw" in people.dims, style.intervals(fractiles)
    table = quantiles(people, sorted({*fractiles, 0.5})) if uncertain else people
    before = None if outline is None else _per_year_of_age(outline, "outline")
    ax = style.axes(ax)
    keys: dict[str, Any] = {}
    for sex in people["sex"].values:
        sign, colour = -1 if sex == "male" else 1, style.SEX_COLOURS[sex]
        side, bars = sign * table.sel(sex=sex), {"edges": edges, "orientation": "horizontal"}
        if uncertain:
            ax.stairs(side.sel(quantile=0.5), **bars, fill=True, color="#EFEFEF")
            for low, high, name, strength in bands:
                inner, outer = (side.sel(quantile=level).values for level in (low, high))
                shade = style.tint(colour, strength)
                keys[name] = ax.stairs(outer, **bars, baseline=inner, fill=True, color=shade)
            keys["Median"] = ax.stairs(side.sel(quantile=0.5), **bars, color=colour, linewidth=1.4)
        else:
            ax.stairs(side, **bars, fill=True, color=style.tint(colour, 0.6))
        if before is not None:
            name = str(int(before[0]["year"])) if "year" in before[0].coords else "Comparison"
            counts, bars = sign * before[0].sel(sex=sex), bars | {"edges": before[1]}
            keys[name] = ax.stairs(counts, **bars, color=style.INK, linewidth=0.7)
        place = {"transform": ax.transAxes, "ha": "center", "color": colour, "weight": "bold"}
        ax.text(0.5 + 0.42 * sign, 0.94, f"{sex.capitalize()}s", **place)
    reach = np.abs(ax.get_xlim()).max()
    scale = style.readable_ticks(ax.xaxis, reach, signed=False)
    ax.set(xlim=(-reach, reach), ylim=(edges[0], edges[-1] + 1), ylabel="Age")
    ax.set_xlabel(f"Persons per year of age{scale and f' ({scale})'}")
    ax.axvline(0, color="white", linewidth=1)
    default = f"Population in {int(people['year'])}" if "year" in people.coords else ""
    ax.set_title(style.literal(default if title is None else title), loc="left")
    if keys:
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "ncols": 4}
        ax.legend(
            list(keys.values())[::-1], list(keys)[::-1], frameon=False, fontsize="small", **below
        )
    return ax


def _per_year_of_age(data: Any, name: str, *dims: str) -> tuple[xr.DataArray, np.ndarray]:
    people = as_array(data, name, "population")
    people = people.squeeze("year") if people.sizes.get("year") == 1 else people
    require_dims(people, name, "sex", "age")
    style.require_only(people, name, "sex", "age", *dims)
    widths = age_widths(people, name, open_ended=True)
    if np.isinf(widths[-1]):
        widths[-1] = widths[-2] if widths.size > 1 else 1
    ages = people["age"]
    return people / ages.copy(data=widths), np.append(ages, ages[-1] + widths[-1])
