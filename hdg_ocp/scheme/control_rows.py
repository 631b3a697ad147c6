"""Several controls as one operator, whose values are laid end to end in one array."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hdg_ocp.condensation.layout import Nodal
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.scheme.controls import Control
from hdg_ocp.scheme.proximal import ProximalMap
from hdg_ocp.scheme.quadrature import side_by_side, spans


class Controls:
    """Several controls as one, for the present mesh and data.

    A *row* joins their values at the points, or the coefficients of their switching functions, or
    their moments. Methods that say so take several rows at once.

    Attributes:
        size: The length of a row of coefficients or moments.
        shares: For each of its entries, the factor on it in this rank's sums.
        weights: For each value, its quadrature weight in this rank's sums.
    """

    def __init__(self, parts: Sequence[Control]) -> None:
        self.parts = list(parts)
        self._coefficients = spans(part.rule.size for part in parts)
        self._points = spans(part.rule.weights.size for part in parts)
        self.shares = side_by_side([np.full(part.rule.size, part.share) for part in parts])
        self.weights = self.joined([part.share * part.rule.weights for part in parts])
        self.size, self.is_nonsmooth = len(self.shares), any(p.is_nonsmooth for p in parts)
        self.prox_varies = any(part.prox_varies for part in parts)
        self._prox: ProximalMap | None = None

    def each(self, values: Array) -> Iterator[tuple[Control, Array]]:
        """Each control, with its values by entity and point in a row of values, or in several."""
        for part, span in zip(self.parts, self._points, strict=True):
            yield part, values[..., span].reshape(*values.shape[:-1], *part.rule.weights.shape)

    def joined(self, values: Sequence[Any]) -> Array:
        """The row of some values for each control, which may be one number."""
        pairs = zip(self.parts, values, strict=True)
        return side_by_side(
            [np.broadcast_to(v, p.rule.weights.shape).reshape(-1) for p, v in pairs]
        )

    def at_points(self, coefficients: Array) -> Array:
        """The values for a row of coefficients, or for several."""
        rows, pairs = coefficients.shape[:-1], zip(self.parts, self._coefficients, strict=True)
        return side_by_side([
            part.rule.at_points(coefficients[..., span]).reshape(*rows, part.rule.weights.size)
            for part, span in pairs
        ])  # fmt: skip

    def moments(self, values: Array) -> Array:
        """The moments of a row of values, or of several."""
        rows = values.shape[:-1]
        return side_by_side(
            [part.rule.moments(u).reshape(*rows, part.rule.size) for part, u in self.each(values)]
        )

    def prox(self, t: float) -> ProximalMap:
        """The proximal map of a row of values at the time t."""
        if self.prox_varies or self._prox is None:
            maps = [part.prox(t) for part in self.parts]
            data: dict[str, Any] = dict.fromkeys(ProximalMap._fields) | {"tikhonov": np.empty(0)}
            for key in data:
                if any(getattr(own, key) is not None for own in maps):
                    data[key] = self.joined([getattr(own.completed(), key) for own in maps])
            self._prox = ProximalMap(**data)
        return self._prox

    def costs(self, values: Array, t: float, sizes: Array | None = None) -> Array:
        """This rank's share of the quadratic cost and of the L1 term, for a row of values.

        ``sizes`` may stand for their absolute values in the L1 term.
        """
        prox = self.prox(t)
        densities = prox.costs(values)[0], prox.costs(values if sizes is None else sizes)[1]
        costs = np.array([(self.weights * density).sum() for density in densities])
        costs[0] += sum(part.roughness(own) for part, own in self.each(values))
        return costs

    def slope(self, values: Array, direction: Array, switching: Array, t: float) -> float:
        """This rank's share of the smooth cost's derivative (tikhonov u - B* z, direction)."""
        gradient = self.prox(t).tikhonov * values - self.at_points(switching)
        return float(self.weights @ (gradient * direction))

    def hold(self, values: Array) -> None:
        """Let the function of each control follow a row of values."""
        for part, own in self.each(values):
            part.hold(own)

    def held(self) -> Array:
        """The row of values that the controls' functions have."""
        return self.joined([part.values for part in self.parts])

    def add_load(self, moments: Array, load: Nodal, t: float) -> None:
        """Add B u at the time t to a load, for a row of moments."""
        for part, span in zip(self.parts, self._coefficients, strict=True):
            part.add_load(moments[span], load, t)

    def switching(self, multipliers: Nodal, t: float) -> Array:
        """The row of coefficients of B* z at the time t."""
        return side_by_side([part.switching(multipliers, t) for part in self.parts])
