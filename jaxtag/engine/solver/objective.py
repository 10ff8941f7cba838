"""The objective that the solver maximises: the log-likelihood plus any further terms.

A term is a function of the parameters, such as the penalty that traces a profile. Each term is
compiled apart from the log-likelihood, so that adding one never compiles the model again. The
terms' values, gradients and Hessians are added to the log-likelihood's. With random effects, the
log-likelihood is the marginal one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxtag.engine.backend.compiler import compiled, precise
from jaxtag.engine.backend.kernels import Box, Derivatives, Evaluate, ModelKernel, Prepare, flat
from jaxtag.engine.backend.tiles import batch_tiles, chunks, to_tile
from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import width
from jaxtag.engine.problem import Arrays, Floats
from jaxtag.engine.solver.laplace.marginal import Care, first_memory, last_effects, marginal


@dataclass(frozen=True)
class Term(ModelKernel):
    """A further term of the objective. A subclass writes `value`, and autodiff does the rest."""

    #: How many numbers set the term for one data set. They are data, and compile nothing.
    settings: ClassVar[int]

    @property
    def rows(self) -> tuple[int, ...]:
        return width(self.layout.inputs), width(self.layout.counts), self.settings, self.layout.size

    def value(self, x: Array, data: Arrays, setting: Array) -> Array:
        raise NotImplementedError

    def one(self, inputs: Array, counts: Array, setting: Array, x: Array) -> Array:
        data = self.layout.data(inputs, counts)
        return flat(*Derivatives.of(lambda x: self.value(x, data, setting), x))


class CovariancePrior(Term):
    """The priors of the random effects' standard deviations and correlations.

    The other priors are part of `Layout.loglik`, which the Laplace approximation takes to be free
    of these parameters.
    """

    settings = 1  # unused

    def value(self, x: Array, data: Arrays, setting: Array) -> Array:
        from jaxtag.engine.priors import log_prior

        return log_prior(self.layout.covariance_maps, x, data)


class Objective(NamedTuple):
    """The batch's log-likelihood, and further terms with their settings by data set (last axis)."""

    batch: Batch
    terms: Sequence[tuple[Term, Floats]] = ()
    care: Care = Care.exact  # less lets a marginal likelihood save work

    @property
    def _terms(self) -> Sequence[tuple[Term, Floats]]:
        layout = self.batch.layout
        priors = [f".prior.{entry.name}" for entry in layout.covariance_maps]
        if not priors or not any(field.name in priors for field in layout.inputs):
            return self.terms
        return [*self.terms, (CovariancePrior(layout), np.zeros((1, len(self.batch))))]

    def tiles(self, given: Floats) -> Iterator[tuple[slice, Any, Any, list[Any]]]:
        """For each tile: its span, its start, its `Box`, and the constants of `derivatives`.

        `given` may go on with random effects, from which the search for their mode then starts.
        """
        layout, settings = self.batch.layout, (setting for _, setting in self._terms)
        prepare, x = compiled(Prepare(layout)), given[: layout.size]
        for span, (inputs, counts, start, *own) in batch_tiles(self.batch, x, *settings):
            used = chunks(span.stop - span.start, layout.tiling)
            known, start, box = prepare(used, inputs, counts, start)
            if layout.effects:
                typical = Box.unpack(np.asarray(box)).typical
                memory = first_memory(layout, self.batch.points(given.T[span]))
                fixed = np.concatenate([typical, known]).T[: len(memory)].copy()
                known = np.concatenate([fixed, memory], axis=1).T
            yield span, start, box, [known, inputs, counts, *own] if own else [known]

    def derivatives(self, used: int, x: Any, constants: Sequence[Any]) -> Any:
        """The packed `Derivatives` of a tile whose first `used` lanes are in use."""
        layout, count = self.batch.layout, chunks(used, self.batch.layout.tiling)
        if layout.effects:
            typical, known = np.split(constants[0][:, :used], [layout.size])
            own = marginal(layout, np.asarray(x)[:, :used], known, typical, self.care)
            total = to_tile(own, layout.tiling)
        else:
            total = compiled(Evaluate(layout))(count, constants[0], x)
        for (term, _), setting in zip(self._terms, constants[3:], strict=True):
            own = compiled(term)(count, *constants[1:3], setting, x)
            total = to_tile(np.asarray(total)[:, :used] + np.asarray(own)[:, :used], layout.tiling)
        return total

    def modes(self, constants: Sequence[Any]) -> Floats:
        """The random effects' mode at the point that `derivatives` last had. No rows if none."""
        layout = self.batch.layout
        if not layout.effects:
            return np.empty((0, layout.tiling.tile))
        return last_effects(layout, constants[0][layout.size :])

    def at(self, x: Floats) -> tuple[Derivatives, Box]:
        """The derivatives at `x`, and the bounds. Here data sets are on the first axis."""
        parts, size = [], self.batch.layout.size
        with precise(), np.errstate(all="ignore"):
            for span, point, box, constants in self.tiles(x.T):
                used = span.stop - span.start
                packed = np.asarray(self.derivatives(used, point, constants))[:, :used]
                own = Derivatives.unpack(packed, size), Box.unpack(np.asarray(box)[:, :used])
                parts.append(jax.tree.map(lambda array: np.moveaxis(array, -1, 0), own))
        return jax.tree.map(lambda *same: np.concatenate(same), *parts)
