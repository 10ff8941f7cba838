"""The marginal likelihood of a model with random effects, by the Laplace approximation.

With l the log-likelihood given the effects u ~ N(0, K), K = LL' and u = Lz,

    marginal(x) = l(x, u) - z'z / 2 - log det(I + L'WL) / 2,    W = -d2l / du2,

at the mode u of the first two terms, which Newton's method finds (Skaug and Fournier 2006,
Computational Statistics and Data Analysis 51:699). Nothing here inverts K, so a variance of 0 is an
ordinary point (Rasmussen and Williams 2006, sections 3.4 and 5.5.1).

The gradient is exact. It needs the third derivatives of l, but only as the gradient of tr(VW) with
V = L inv(I + L'WL) L' held fixed, which is one pass of autodiff. Steps use the Hessian that would
be exact if W were constant. The exact one, for the checks and the errors at the maximum, comes from
differences of the gradient along the path of the mode.

Here data sets are on the first axis, and the blocks of effects on the second.
"""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtag.engine.backend.compiler import Kernel, compiled
from jaxtag.engine.backend.kernels import Derivatives, ModelKernel, flat, known_rows, loglik_from
from jaxtag.engine.backend.tiles import chunks, to_tile
from jaxtag.engine.effects import Effects
from jaxtag.engine.layout import Layout
from jaxtag.engine.problem import Floats, Ints, Mask, Rows
from jaxtag.engine.solver.cholesky import inverse_cholesky
from jaxtag.engine.solver.covariance import Covariance

# The squared distance to the mode, in conditional standard errors. The determinant is of first
# order in that distance, so this is far tighter than a fit's own tolerance.
TOLERANCE = 1e-18
# From this distance one more step reaches the limit of rounding.
NEARLY = 1e-10
MAX_ITERATIONS = 60
# The step of the gradient's differences, in standard errors.
DIFFERENCE = 1e-6
# A fit that has taken this many steps with the approximate Hessian goes on with the exact one.
PATIENCE = 20


def effects_in(layout: Layout) -> Effects:
    assert layout.effects is not None
    return layout.effects


def fixed_slots(layout: Layout) -> Ints:
    """The entries of the solver's vector that l depends on: all but the parameters of K."""
    own = (e for e in layout.maps if e.name not in effects_in(layout).names)
    return np.array([e.offset + at for e in own for at in range(e.size)], dtype=np.int64)


def _across_blocks(layout: Layout) -> Floats:
    """For each place in a block, the direction that moves that effect of every block."""
    effects = effects_in(layout)
    directions = np.repeat(np.eye(effects.width), effects.blocks, axis=1)
    return np.pad(directions, ((0, 0), (layout.size, 0)))


class Curvature(ModelKernel):
    """l, its gradient, and its Hessian's products with the fixed slots and the blocks' places."""

    @property
    def rows(self) -> tuple[int, ...]:
        return known_rows(self.layout), self.layout.point_size

    def one(self, known: Array, point: Array) -> Array:
        both = jax.value_and_grad(loglik_from(self.layout, known))
        own = np.arange(len(point)) == fixed_slots(self.layout)[:, None]
        (value, gradient), (_, products) = jax.vmap(
            lambda direction: jax.jvp(both, (point,), (direction,)), out_axes=(None, 0)
        )(np.concatenate([own, _across_blocks(self.layout)]))
        return flat(value, gradient, products)


class TraceGradient(ModelKernel):
    """The gradient of -tr(VW) / 2, for a given V."""

    @property
    def rows(self) -> tuple[int, ...]:
        effects = effects_in(self.layout)
        return known_rows(self.layout), self.layout.point_size, effects.width * effects.size

    def one(self, known: Array, point: Array, V: Array) -> Array:
        layout, loglik = self.layout, loglik_from(self.layout, known)
        columns = V.reshape(effects_in(layout).width, -1)
        columns = jnp.concatenate([np.zeros((len(columns), layout.size)), columns], axis=1)

        def second(point: Array, one: Array, other: Array) -> Array:
            def first(point: Array) -> Array:
                return jax.jvp(loglik, (point,), (one,))[1]

            return jax.jvp(first, (point,), (other,))[1]

        each: Any = jax.vmap(second, in_axes=(None, 0, 0))
        return jax.grad(lambda at: each(at, _across_blocks(layout), columns).sum() / 2)(point)


def laplace_kernels(layout: Layout) -> list[Kernel]:
    return [TraceGradient(layout), Curvature(layout)]


def _call(kernel: Kernel, *arrays: Floats) -> Floats:
    used, tiling = len(arrays[0]), kernel.tiling
    tiles = (to_tile(array.reshape(used, -1).T, tiling) for array in arrays)
    return np.ascontiguousarray(
        np.asarray(compiled(kernel)(chunks(used, tiling), *tiles))[:, :used].T
    )


def by_block(flat_effects: Floats, effects: Effects) -> Floats:
    """From data set by column by effect, to data set by block by place by column."""
    shape = (len(flat_effects), -1, effects.width, effects.blocks)
    return np.ascontiguousarray(flat_effects.reshape(shape).transpose(0, 3, 2, 1))


def by_effect(blocked: Floats) -> Floats:
    """The inverse of `by_block`."""
    return blocked.transpose(0, 3, 2, 1).reshape(len(blocked), blocked.shape[3], -1)


def _dot(one: Any, other: Any) -> Floats:
    return np.asarray((one * other).reshape(len(one), -1).sum(axis=1))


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

    @staticmethod
    def shapes(layout: Layout) -> list[tuple[int, ...]]:
        effects, fixed = effects_in(layout), len(fixed_slots(layout))
        column, of_u, a, cross, W = (
            (layout.size,),
            *((effects.blocks, effects.width, n) for n in (1, 1, fixed, effects.width)),
        )
        return [column, of_u, (), (fixed,), a, (fixed, fixed), cross, W]

    @staticmethod
    def unknown(layout: Layout, n: int) -> "Quadratic":
        """One that puts the mode at 0."""
        return Quadratic._make(np.zeros((n, *shape)) for shape in Quadratic.shapes(layout))


def _inverse_root(L: Floats, W: Floats) -> tuple[Floats, Mask]:
    """C, with C'C = inv(I + L'WL), and whether that is positive definite.

    If it is not, its eigenvalues are taken by their size and as at least 1, so a step goes uphill.
    """
    width = L.shape[-1]
    information = (L.mT @ W @ L + np.eye(width)).reshape(-1, width, width)
    floor = np.full((width, len(information)), 1e-8)
    C, definite = inverse_cholesky(np.ascontiguousarray(information.transpose(1, 2, 0)), floor)
    C = np.ascontiguousarray(C.transpose(2, 0, 1))
    if (own := ~definite & np.isfinite(information).all(axis=(1, 2))).any():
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
        found = _call(Curvature(self.layout), self.known, self.point(x, u))
        rows = found[:, 1:].reshape(len(x), -1, self.layout.point_size)
        of_x, of_u = rows[:, : len(fixed) + 1, fixed], rows[..., size:]
        parts = np.split(of_u, [1, len(fixed) + 1], axis=1)
        a, cross, second = (by_block(part, effects) for part in parts)
        return Quadratic(x, u, found[:, 0], of_x[:, 0], a, of_x[:, 1:], cross, -second)

    def mode(self, x: Floats, near: Quadratic) -> "Mode":
        """Newton's method, from the mode of an earlier expansion."""
        n, L = len(x), Covariance(self.layout, x).root()
        C = _inverse_root(L, near.W)[0]
        moved = (x - near.x)[:, None, self.fixed, None]
        z = C.mT @ (C @ (L.mT @ (near.a + near.W @ near.u + near.cross @ moved)))
        z = np.where(np.isfinite(z), z, 0.0)
        best_z, best, last = np.zeros_like(z), np.full(n, -np.inf), np.full(n, np.inf)
        at, value, rows = Quadratic.unknown(self.layout, n), np.full(n, -np.inf), np.arange(n)
        for _ in range(MAX_ITERATIONS):
            trial, root = z[rows], L[rows]
            here = self.take(rows).expand(x[rows], root @ trial)
            own, definite = _inverse_root(root, here.W)
            whitened = own @ (root.mT @ here.a - trial)
            decrement, joint = _dot(whitened, whitened), here.value - _dot(trial, trial) / 2
            better = np.isfinite(joint + decrement)
            better &= joint >= best[rows] - 1e-9 - 1e-13 * np.abs(best[rows])
            done = better & definite & ((decrement < TOLERANCE) | (last[rows] < NEARLY))
            at.put(rows[done], here.take(done))
            C[rows[done]] = own[done]
            diagonal = np.diagonal(own[done], axis1=2, axis2=3)
            value[rows[done]] = joint[done] + np.log(diagonal).sum(axis=2).sum(axis=1)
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
        return Mode(self, at, value, L @ C.mT)

    def beside(self, x: Floats, u: Floats) -> "Mode":
        """At effects that are known to be the mode of `x`. It has no value."""
        at, L = self.expand(x, u), Covariance(self.layout, x).root()
        return Mode(self, at, np.full(len(x), np.nan), L @ _inverse_root(L, at.W)[0].mT)


class Mode:
    """The effects' conditional mode, and the marginal likelihood there."""

    def __init__(self, laplace: Laplace, at: Quadratic, value: Floats, spread: Floats) -> None:
        self.laplace, self.at = laplace, at
        self.value = value  # -inf where no mode was found
        self.spread = spread  # a root of V, the effects' conditional covariance
        self.V, self.K = spread @ spread.mT, Covariance(laplace.layout, at.x)

    @property
    def point(self) -> Floats:
        return self.laplace.point(self.at.x, self.at.u)

    @cached_property
    def R(self) -> Floats:
        """inv(K + inv(W))."""
        return np.asarray(self.at.W - self.at.W @ self.V @ self.at.W)

    @cached_property
    def dK_a(self) -> Floats:
        """K's derivative in each of its components, times a. Each is a column."""
        return np.concatenate([pattern @ self.at.a for pattern in self.K.patterns], axis=3)

    @cached_property
    def _shifts(self) -> tuple[Floats, Floats]:
        """The mode's derivatives in the fixed slots, and in the components of K."""
        return self.V @ self.at.cross, self.dK_a - self.V @ (self.at.W @ self.dK_a)

    @cached_property
    def tangent(self) -> Floats:
        """The mode's derivative, with a column for each entry of the solver's vector."""
        tangent = self._shifts[1] @ self.K.slopes[:, None]
        tangent[..., self.laplace.fixed] = self._shifts[0]
        return np.asarray(tangent)

    @cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        """The gradient in the fixed slots, and in the components of K."""
        laplace, at = self.laplace, self.at
        third = _call(TraceGradient(laplace.layout), laplace.known, self.point, by_effect(self.V))
        through = by_block(third[:, laplace.layout.size :], laplace.effects)
        of_fixed, of_K = ((through.mT @ shift).sum(axis=1)[:, 0] for shift in self._shifts)
        traces = np.transpose([_dot(self.R, pattern) for pattern in self.K.patterns])
        direct = ((at.a.mT @ self.dK_a).sum(axis=1)[:, 0] - traces) / 2
        return at.slope + third[:, laplace.fixed] + of_fixed, direct + of_K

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
        RK = [self.R @ pattern for pattern in self.K.patterns]
        traces = np.array([[_dot(one, other.mT) for one in RK] for other in RK]).T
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
        return _dot(self.V, self.at.W) - _dot(covariance, shared)


def memory_rows(layout: Layout) -> int:
    """The rows in which `marginal` keeps a count of steps, its last result and its last mode."""
    expansion = sum(int(np.prod(shape)) for shape in Quadratic.shapes(layout))
    return 1 + Derivatives.height(layout.size) + expansion


def marginal(layout: Layout, x: Floats, known: Any, typical: Floats, exact: bool) -> Floats:
    """The packed `Derivatives` at `x`. All arrays have the data sets last, as the solver's do.

    `known` goes on with `memory_rows`, which start at 0 and are updated in place. So each mode
    starts the next, and a fit that stands still costs nothing.
    """
    height, shapes = Derivatives.height(layout.size), Quadratic.shapes(layout)
    known, steps, result, kept = np.split(known, known_rows(layout) + np.array([0, 1, 1 + height]))
    moved = np.flatnonzero((steps[0] == 0) | (kept[: layout.size] != x).any(axis=0))
    if not moved.size:
        return np.asarray(result)
    parts = np.split(kept[:, moved].T, np.cumsum([int(np.prod(s)) for s in shapes])[:-1], axis=1)
    near = Quadratic._make(
        np.ascontiguousarray(part).reshape(len(moved), *shape)
        for part, shape in zip(parts, shapes, strict=True)
    )
    mode = Laplace(layout, known[:, moved].T).mode(np.ascontiguousarray(x[:, moved].T), near)
    hessian = mode.approximate_hessian.copy()
    if (
        own := np.flatnonzero((exact | (steps[0, moved] >= PATIENCE)) & (mode.value > -np.inf))
    ).size:
        hessian[own] = mode.exact_hessian(own, typical[:, moved[own]].T)
    steps[0, moved] += 1
    fields = mode.value, mode.gradient, hessian, *mode.at._replace(x=x[:, moved].T)
    whole = np.concatenate([field.reshape(len(moved), -1) for field in fields], axis=1).T
    result[:, moved], kept[:, moved] = whole[:height], whole[height:]
    return np.asarray(result)
