"""The default model's factors, in coordinates that a sampler moves through easily.

The trend, the yearly shocks and the deviations can all explain the same pattern. So each is
sampled relative to what the terms before it leave unexplained, with the terms after it counted as
noise. Arrays run by (mode, member, age mode).
"""

import numpy as np
import pytensor.tensor as pt

from bayesdemog.models.graph import Graph, Tensor
from bayesdemog.models.mortality.table import cell_dims


def build_factors(graph: Graph, channels: dict[str, np.ndarray], offset: Tensor | None) -> Tensor:
    """Return k, the shock and each channel's deviations, by (year, member, factor)."""
    shared, *contrasts = (_Channel(graph, name, signs, offset) for name, signs in channels.items())
    k, b_change = _trend(graph, shared)
    shared.add_common_layer()
    shock = _shocks(graph, shared)
    deviations = [shared.deviations() + k[:, None, None] * b_change]
    for channel in contrasts:
        channel.add_common_layer()
        deviations.append(channel.deviations())
    trend = pt.broadcast_to(k[:, None], graph.design["deaths"].shape[:2])
    return pt.concatenate([trend[..., None], shock[..., None], *deviations], -1)


class _Channel:
    """What the data say about the modes of one channel, less what has been explained so far."""

    def __init__(self, graph: Graph, name: str, signs: np.ndarray, offset: Tensor | None) -> None:
        sizes = graph.design.sizes
        self.graph, self.name, self.slow = graph, name, sizes["slow_mode"]
        self.modes, self.unexplained = graph[f"{name}_modes"], graph[f"{name}_estimate"]
        if offset is not None and signs.sum():
            by_year = pt.tensordot(offset[:, :, 0], graph["projector"], 1)
            self.unexplained -= pt.tensordot(self.modes.T, by_year, 1)
        sd = (graph[f"{name}_sd"] * (np.arange(sizes["mode"]) < self.slow))[:, None, None]
        self.own_sd = graph.prior(f"{name}_scale") * sd
        self.common_sd = graph.prior(f"common_{name}_scale") * sd if sizes["member"] > 1 else None
        self.noise = graph["noise"] + self.own_sd**2
        self.common: Tensor = 0.0

    def pooled(self) -> tuple[Tensor, Tensor]:
        """Return the estimate that all the members give together, and its variance."""
        if self.common_sd is None:
            return self.unexplained[:, 0], self.noise[:, 0]
        variance = 1 / (1 / self.noise).sum(1)
        return (self.unexplained / self.noise).sum(1) * variance, variance

    def add_common_layer(self) -> None:
        """Add the deviations that pooled populations share."""
        if self.common_sd is None:
            return
        name, dims = f"common_{self.name}", ("slow_mode", "age_mode")
        rough = (part[: self.slow] for part in (self.common_sd[:, 0], *self.pooled()))
        common = self.graph.effect(name, dims, *rough)
        self.graph.keep(name, common, *dims)
        self.common = common[:, None]
        self.unexplained = self.unexplained[: self.slow].inc(-self.common)

    def deviations(self) -> Tensor:
        """Add each member's own deviations, and return both layers by year."""
        rough = self.own_sd[: self.slow], self.unexplained[: self.slow], self.graph["noise"]
        own = self.graph.effect(self.name, ("slow_mode", "member", "age_mode"), *rough)
        self.graph.keep(self.name, own, "slow_mode", *_pool(self.graph), "age_mode")
        return pt.tensordot(self.modes[:, : self.slow], own + self.common, 1)


def _trend(graph: Graph, shared: _Channel) -> tuple[Tensor, Tensor]:
    """Return k by year, and b's departure from the usual pattern by age mode."""
    estimate, variance = shared.pooled()
    if shared.common_sd is not None:
        variance += shared.common_sd[:, 0] ** 2
    usual = graph["usual_b"] @ graph["projector"]
    line = -graph.prior("improvement") * graph["elapsed"]
    # b is fixed in the first age mode, which settles the scale of k and lets that mode measure it.
    rough_k = graph["k_modes"].T @ (shared.modes @ estimate[:, 0] / usual[0] - line)
    shock_variance = graph.prior("shock_scale") ** 2 / graph.design.sizes["member"]
    k_variance = variance[: shared.slow, 0] / usual[0] ** 2 + shock_variance
    wander = graph.effect(
        "k", ("slow_mode",), graph.prior("k_scale") * graph["k_sd"], rough_k, k_variance
    )
    k = line + graph["k_modes"] @ wander
    graph.keep("k", k, "year")

    k_modes = (shared.modes.T @ k)[:, None]
    b_variance = 1 / (k_modes**2 / variance).sum(0)
    rough_b = (k_modes * estimate / variance).sum(0) * b_variance - usual
    change = graph.effect("b", ("b_mode",), graph.prior("b_scale"), rough_b[1:], b_variance[1:])
    graph.keep("b_change", change, "b_mode")
    change = pt.concatenate([pt.zeros(1), change])
    shared.unexplained -= (k_modes * (usual + change))[:, None]
    return k, change


def _shocks(graph: Graph, shared: _Channel) -> Tensor:
    """Return the shocks that last one year, by (year, member)."""
    loading = graph["shock_loading"] @ graph["projector"]
    variance = 1 / (loading**2 / shared.noise).sum(-1)
    estimate = (loading * shared.unexplained / shared.noise).sum(-1) * variance
    modes = graph.effect(
        "shock", ("mode", "member"), graph.model["shock_scale"], estimate, variance
    )
    shared.unexplained -= modes[..., None] * loading
    shock = shared.modes @ modes
    graph.keep("shock", shock, "year", *_pool(graph))
    return shock


def _pool(graph: Graph) -> tuple[str, ...]:
    return tuple(dim for dim in cell_dims(graph.design) if dim not in ("sex", "age"))
