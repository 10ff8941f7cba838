"""Tail areas and quantiles of many mixtures of normal distributions at once."""

from typing import NamedTuple

import numpy as np

from jaxtag.engine.problem import Floats, Ints

NEWTON_STEPS = 6


class Mixture(NamedTuple):
    """The components are on the last axis."""

    centres: Floats
    spreads: Floats
    weights: Floats

    def take(self, *at: Ints) -> "Mixture":
        return Mixture._make(field[at] for field in self)

    def _tail(self, point: Floats) -> tuple[Floats, Floats]:
        """The normal deviate of the chance below `point`, and its slope."""
        from scipy.special import ndtr, ndtri

        each = (point[..., None] - self.centres) / self.spreads
        # The smaller tail keeps its digits.
        side = np.where((self.weights * each).sum(axis=-1) > 0, -1.0, 1.0)
        z = side * ndtri((self.weights * ndtr(side[..., None] * each)).sum(axis=-1))
        density = self.weights * np.exp((z[..., None] ** 2 - each**2) / 2) / self.spreads
        return z, density.sum(axis=-1)

    def z(self, point: Floats) -> Floats:
        return self._tail(point)[0]

    def quantile(self, z: Floats) -> Floats:
        """By Newton's method on the normal deviate, which is nearly linear in the point."""
        mean = (self.weights * self.centres).sum(axis=-1)
        squares = (self.centres - mean[..., None]) ** 2 + self.spreads**2
        sd = np.sqrt((self.weights * squares).sum(axis=-1))
        point = mean + z * sd
        for step in range(NEWTON_STEPS):
            reached, slope = self._tail(point)
            point += np.clip((z - reached) / slope, -sd * 0.7**step, sd * 0.7**step)
        return np.asarray(point)
