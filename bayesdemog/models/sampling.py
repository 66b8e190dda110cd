"""Compiling and sampling with nutpie. What differs between PyMC 5 and 6 stays in this module."""

import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesdemog.models.graph import STANDARDISED, constants
from bayesdemog.models.priors import Prior

_compiled: OrderedDict[Hashable, tuple[pm.Model, Any]] = OrderedDict()
_MOST_COMPILED = 16


def sample(
    build: Callable[[], pm.Model],
    structure: Hashable,
    design: xr.Dataset,
    priors: Mapping[str, Prior],
    **settings: Any,
) -> xr.DataTree:
    """Sample a model, compiling it only if its structure and shapes are new."""
    shapes = tuple(sorted((str(name), array.shape) for name, array in design.variables.items()))
    families = tuple((name, prior.family) for name, prior in priors.items())
    model, compiled = _compile(build, (structure, shapes, families))
    numbers = {name: value for name, value in constants(design, priors).items() if name in model.named_vars}
    # The starting point reads the model's data, and the sampler a copy of its own.
    for name, value in numbers.items():
        model[name].set_value(value)
    used = {variable.name for variable in compiled.shared_var_keys}
    compiled = compiled.with_data(**{name: numbers[name] for name in used & set(numbers)})
    # Chains already fill the cores, and the matrices are small.
    with threadpool_limits(1):
        # A blocking call would answer an interruption with a partial trace, as if it were whole.
        sampler = nutpie.sample(compiled, save_warmup=False, blocking=False, **settings)
        try:
            trace = sampler.wait()
        except KeyboardInterrupt:
            sampler.cancel()
            raise
    trace = trace if isinstance(trace, xr.DataTree) else trace.to_datatree()
    names = [variable.name for variable in model.free_RVs + model.deterministics]
    posterior = _labelled(trace["posterior"].to_dataset()[names], design)
    statistics = trace["sample_stats"].to_dataset().drop_attrs()
    statistics = statistics[[name for name, array in statistics.items() if array.dtype.kind in "biuf"]]
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})


def sample_prior(model: pm.Model, design: xr.Dataset, draws: int, seed: int) -> xr.DataTree:
    """Draw the parameters from their priors."""
    variables = model.free_RVs + model.deterministics
    values = pm.draw(variables, draws=max(draws, 2), random_seed=seed, mode="FAST_COMPILE")
    prior = xr.Dataset(coords={"chain": [0], "draw": np.arange(draws)})
    for variable, drawn in zip(variables, values, strict=True):
        dims = model.named_vars_to_dims.get(variable.name, ())
        prior[variable.name] = (("chain", "draw", *dims), drawn[None, :draws])
    return xr.DataTree.from_dict({"prior": _labelled(prior, design)})


def _compile(build: Callable[[], pm.Model], key: Hashable) -> tuple[pm.Model, Any]:
    if key not in _compiled:
        model = build()
        standardised = [rv for rv in model.free_RVs if rv.name.endswith(STANDARDISED)]
        bounded = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is not None]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*is faster on contiguous arrays")
            compiled = nutpie.compile_pymc_model(
                model,
                initial_points={rv: np.zeros(rv.type.shape) for rv in standardised},
                # Jitter of one unit suits these, but would throw other parameters far out.
                jitter_rvs={*standardised, *bounded},
            )
        _compiled[key] = model, compiled
        if len(_compiled) > _MOST_COMPILED:
            _compiled.popitem(last=False)
    _compiled.move_to_end(key)
    return _compiled[key]


def _labelled(draws: xr.Dataset, design: xr.Dataset) -> xr.Dataset:
    own = [dim for dim in draws.dims if dim in design.dims]
    draws = draws.assign_coords({dim: design[dim].values for dim in own}).drop_attrs()
    # Single precision is far finer than Monte Carlo error, and halves the size of a fit.
    return draws.map(lambda array: array.astype(np.float32) if array.ndim > 3 else array)
