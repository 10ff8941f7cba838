"""The marginal likelihood of a model with random effects, by the Laplace approximation.

With l the log-likelihood given the effects u ~ N(0, K), K = LL' and u = Lz,

    marginal(x) = l(x, u) - z'z / 2 - log det(I + L'WL) / 2,    W = -d2l / du2,

at the mode u of the first two terms, which Newton's method finds (Skaug and Fournier 2006,
Computational Statistics and Data Analysis 51:699). No result needs K's inverse, so a variance of 0
is an ordinary point (Rasmussen and Williams 2006, sections 3.4 and 5.5.1).

The gradient is exact. It needs the third derivatives of l, but only as the gradient of tr(VW) with
V = L inv(I + L'WL) L' held fixed. Steps use the Hessian that would be exact if W were constant.
The exact one, for the checks and the errors at the maximum, comes from differences of the gradient
along the path of the mode.

Here data sets are on the first axis, and the blocks of effects on the second.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.layout import Layout
from jaxtag.engine.problem import Floats, Ints, Mask, Rows
from jaxtag.engine.solver.cholesky import inverse_cholesky
from jaxtag.engine.solver.laplace.covariance import Covariance, Paired
from jaxtag.engine.solver.laplace.kernels import (
    Curvature,
    TraceGradient,
    by_block,
    by_effect,
    call,
    effects_in,
    fixed_slots,
)

# The squared distance to the mode, in conditional standard errors. The determinant is of first
# order in that distance, so this is far tighter than a fit's own tolerance.
TOLERANCE = 1e-18
# From this distance one more step reaches the limit of rounding.
NEARLY = 1e-10
MAX_ITERATIONS = 60
# The step of the gradient's differences, in standard errors.
DIFFERENCE = 1e-6


def _dot(one: Any, other: Any) -> Floats:
    return np.asarray(np.vecdot(one.reshape(len(one), -1), other.reshape(len(one), -1)))


class Quadratic(NamedTuple):
    """l to second order about (x, u). Vectors of effects are columns."""

    x: Floats
    u: Floats
    value: Floats
    slope: Floats  # in the fixed slots
    a: Floats  # the slope in u. At the mode, u = Ka.
    hessian: Floats  # in the fixed slots
    cross: Floats  # between u and the fixed slots
    W: Floats

    def take(self, rows: Rows) -> "Quadratic":
        return Quadratic._make(field[rows] for field in self)

    def put(self, rows: Rows, other: "Quadratic") -> None:
        for own, new in zip(self, other, strict=True):
            own[rows] = new

    def moved(self, step: Floats) -> "Quadratic":
        """The same quadratic, about u + step."""
        a = self.a - self.W @ step
        value = self.value + _dot(self.a + a, step) / 2
        slope = self.slope + (step.mT @ self.cross).sum(axis=1)[:, 0]
        return self._replace(u=self.u + step, value=value, slope=slope, a=a)


def _inverse_root(L: Paired, W: Floats) -> tuple[Floats, Mask]:
    """C, with C'C = inv(I + L'WL), and whether that is positive definite.

    If it is not, its eigenvalues are taken by their size and as at least 1, so a step goes uphill.
    """
    width = W.shape[-1]
    information = L.on_both_sides(W).reshape(-1, width, width)
    information[:, range(width), range(width)] += 1
    floor = np.full((width, len(information)), 1e-8)
    C, definite = inverse_cholesky(information.transpose(1, 2, 0), floor)
    C = np.ascontiguousarray(C.transpose(2, 0, 1))
    own = np.flatnonzero(~definite)
    if (own := own[np.isfinite(information[own]).all(axis=(1, 2))]).size:
        sizes, vectors = np.linalg.eigh(information[own])
        C[own] = vectors.mT / np.sqrt(np.maximum(np.abs(sizes), 1.0))[..., None]
    return C.reshape(W.shape), np.asarray(definite.reshape(len(W), -1).all(axis=1))


class Laplace:
    """The approximation for up to one tile of data sets, from the first result of `Prepare`."""

    def __init__(self, layout: Layout, known: Floats) -> None:
        self.layout, self.known = layout, known
        self.effects, self.fixed = effects_in(layout), fixed_slots(layout)

    def take(self, rows: Rows) -> "Laplace":
        return Laplace(self.layout, self.known[rows])

    def point(self, x: Floats, u: Floats) -> Floats:
        return np.concatenate([x, by_effect(u)[:, 0]], axis=1)

    def expand(self, x: Floats, u: Floats) -> Quadratic:
        size, fixed, effects = self.layout.size, self.fixed, self.effects
        found = call(Curvature(self.layout), self.known, self.point(x, u))
        rows = found[:, 1:].reshape(len(x), -1, self.layout.point_size)
        of_x, of_u = rows[:, : len(fixed) + 1, fixed], rows[..., size:]
        parts = np.split(of_u, [1, len(fixed) + 1], axis=1)
        a, cross, second = (by_block(part, effects) for part in parts)
        value, slope, hessian = (part.copy() for part in (found[:, 0], of_x[:, 0], of_x[:, 1:]))
        return Quadratic(x, u, value, slope, a, hessian, cross, np.negative(second, out=second))

    def mode(self, x: Floats, u: Floats, tolerance: float = TOLERANCE) -> "Mode":
        """Newton's method, from the effects in the rows of `u`."""
        n, L = len(x), Covariance(self.layout, x).root()
        z = L.solve(by_block(u, self.effects))
        z = np.where(np.isfinite(z), z, 0.0)
        best_z, best, last = np.zeros_like(z), np.full(n, -np.inf), np.full(n, np.inf)
        value, rows, left = np.full(n, -np.inf), np.arange(n), np.zeros_like(z)
        for iteration in range(MAX_ITERATIONS):
            trial, root = z[rows], L.take(rows)
            here = self.take(rows).expand(x[rows], root @ trial)
            own, definite = _inverse_root(root, here.W)
            whitened = own @ (root.mT @ here.a - trial)
            decrement, joint = _dot(whitened, whitened), here.value - _dot(trial, trial) / 2
            better = np.isfinite(joint + decrement)
            better &= joint >= best[rows] - 1e-9 - 1e-13 * np.abs(best[rows])
            done = better & definite & ((decrement < tolerance) | (last[rows] < NEARLY))
            if not iteration:
                at, C = here, own
            else:
                at.put(rows[done], here.take(done))
                C[rows[done]] = own[done]
            left[rows[done]] = whitened[done]
            volume = np.log(np.diagonal(own, axis1=2, axis2=3)[done]).sum(axis=2).sum(axis=1)
            value[rows[done]] = (joint + decrement / 2)[done] + volume
            best_z[rows[better]], best[rows[better]] = trial[better], joint[better]
            last[rows] = np.where(better, decrement, np.inf)
            # A step that was refused shrinks, and at once to a few standard deviations.
            step = trial - best_z[rows]
            back = best_z[rows] + step * np.minimum(
                0.3, 3 / np.abs(step).max((1, 2, 3), keepdims=True)
            )
            z[rows] = np.where(better[:, None, None, None], trial + own.mT @ whitened, back)
            # With no effects left to shrink, an impossible point stays impossible.
            hopeless = np.isneginf(best[rows]) & (_dot(here.u, here.u) < 1e-6)
            if not (rows := rows[~done & ~hopeless]).size:
                break
        # A search that failed is no start for the next.
        for field in at[1:]:
            field[np.isneginf(value)] = 0.0
        spread = L @ C.mT
        return Mode(self, at, value, spread, spread @ left)

    def beside(self, x: Floats, u: Floats) -> "Mode":
        """At effects that are known to be the mode of `x`. It has no value."""
        at, L = self.expand(x, u), Covariance(self.layout, x).root()
        return Mode(self, at, np.full(len(x), np.nan), L @ _inverse_root(L, at.W)[0].mT, 0 * u)


class Mode:
    """The effects' conditional mode, and the marginal likelihood there.

    The mode is one last Newton `step` from the expansion `near`, which need not be made again.
    """

    def __init__(
        self, laplace: Laplace, near: Quadratic, value: Floats, spread: Floats, step: Floats
    ) -> None:
        self.laplace, self.at, self._step = laplace, near.moved(step), step
        self._value = value  # with the determinant at `near`
        self.is_found = value > -np.inf
        self.spread = spread  # a root of V, the effects' conditional covariance
        self.K = Covariance(laplace.layout, near.x)

    @property
    def point(self) -> Floats:
        return self.laplace.point(self.at.x, self.at.u)

    def _V_times(self, columns: Floats) -> Floats:
        return self.spread @ (self.spread.mT @ columns)

    @cached_property
    def R(self) -> Floats:
        """inv(K + inv(W)), which is W - WVW."""
        root = self.at.W @ self.spread
        WVW = root @ root.mT
        return np.subtract(self.at.W, WVW, out=WVW)

    @cached_property
    def dK_a(self) -> Floats:
        """K's derivative in each of its components, times a. Each is a column."""
        return np.concatenate([pattern @ self.at.a for pattern in self.K.patterns], axis=3)

    @cached_property
    def _shifts(self) -> tuple[Floats, Floats]:
        """The mode's derivatives in the fixed slots, and in the components of K."""
        return self._V_times(self.at.cross), self.dK_a - self._V_times(self.at.W @ self.dK_a)

    @cached_property
    def tangent(self) -> Floats:
        """The mode's derivative, with a column for each entry of the solver's vector."""
        tangent = self._shifts[1] @ self.K.slopes[:, None]
        tangent[..., self.laplace.fixed] = self._shifts[0]
        return np.asarray(tangent)

    @cached_property
    def _determinant_slopes(self) -> tuple[Floats, Floats]:
        """Those of -log det / 2 through W: in the fixed slots, and in the effects."""
        laplace, given = self.laplace, (self.point, by_effect(self.spread))
        third = call(TraceGradient(laplace.layout), laplace.known, *given)
        return third[:, laplace.fixed], by_block(third[:, laplace.layout.size :], laplace.effects)

    @cached_property
    def value(self) -> Floats:
        """It is -inf where no mode was found."""
        change = _dot(self._determinant_slopes[1], self._step)
        return np.where(self.is_found, self._value + change, -np.inf)

    @cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        """The gradient in the fixed slots, and in the components of K."""
        at, (own, through) = self.at, self._determinant_slopes
        of_fixed, of_K = ((through.mT @ shift).sum(axis=1)[:, 0] for shift in self._shifts)
        traces = np.transpose([pattern.trace_with(self.R) for pattern in self.K.patterns])
        direct = ((at.a.mT @ self.dK_a).sum(axis=1)[:, 0] - traces) / 2
        return at.slope + own + of_fixed, direct + of_K

    @cached_property
    def gradient(self) -> Floats:
        gradient = (self._slopes[1][:, None] @ self.K.slopes)[:, 0]
        gradient[:, self.laplace.fixed] = self._slopes[0]
        return np.asarray(gradient)

    @cached_property
    def fixed_hessian(self) -> Floats:
        return np.asarray(self.at.hessian + (self.at.cross.mT @ self._shifts[0]).sum(axis=1))

    @cached_property
    def approximate_hessian(self) -> Floats:
        fixed, slopes = self.laplace.fixed, self.K.slopes
        traces = self.K.double_traces(self.R)
        of_K = traces / 2 - (self.dK_a.mT @ (self.R @ self.dK_a)).sum(axis=1)
        hessian = slopes.mT @ of_K @ slopes + self.K.weighted_hessian(self._slopes[1])
        mixed = (self.at.cross.mT @ self._shifts[1]).sum(axis=1) @ slopes
        hessian[:, fixed] += mixed
        hessian[:, :, fixed] += mixed.mT
        hessian[:, fixed[:, None], fixed] = self.fixed_hessian
        return np.asarray(hessian)

    def exact_hessian(self, rows: Ints, typical: Floats) -> Floats:
        """Of some of the data sets. Each difference is toward `typical`, to stay in bounds."""
        x, u, tangent = self.at.x[rows], self.at.u[rows], self.tangent[rows]
        diagonal = np.abs(np.diagonal(self.approximate_hessian[rows], axis1=1, axis2=2))
        size = np.fmin(diagonal**-0.5, 1 + np.abs(x))
        steps = (x + DIFFERENCE * size * np.where(x > typical, -1, 1)) - x
        laplace, hessian = self.laplace.take(rows), np.empty((*x.shape, x.shape[1]))
        for slot, step in enumerate(steps.T):
            moved = x.copy()
            moved[:, slot] += step
            beside = laplace.beside(moved, u + step[:, None, None, None] * tangent[..., [slot]])
            hessian[:, slot] = (beside.gradient - self.gradient[rows]) / step[:, None]
        return np.asarray((hessian + hessian.mT) / 2)

    def effective_effects(self) -> Floats:
        """The degrees of freedom that the effects take up, beyond the fixed parameters' own.

        It is the trace of the hat matrix (Hodges and Sargent 2001, Biometrika 88:367).
        """
        shift, cross = self._shifts[0], self.at.cross
        shared = (shift.mT @ (cross - self.at.W @ shift)).sum(axis=1)
        covariance = np.linalg.pinv(-np.nan_to_num(self.fixed_hessian), hermitian=True)
        return _dot(self.spread, self.at.W @ self.spread) - _dot(covariance, shared)
