"""Draw counts from a model. NumPy's generator is faster than JAX's, and exact in float64."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxtag.engine.batch import Batch, pad
from jaxtag.engine.families import Block
from jaxtag.engine.goodness import blocks
from jaxtag.engine.problem import Floats


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws new counts for one data set, laid out as its batch's. Unobserved cells stay so."""

    batch: Batch
    x: Floats
    distribution: Sequence[Block]

    def points(self, n: int, stream: np.random.Generator) -> Floats:
        """`x` for each of `n` draws, followed by new random effects if the model has them."""
        x, effects = np.broadcast_to(self.x, (n, self.x.shape[1])), self.batch.layout.effects
        if effects is None:
            return x
        z = stream.standard_normal((n, effects.size))
        return np.concatenate([x, effects.scaled(z, self.batch.deviations(self.x))], axis=1)

    def draw(
        self,
        n: int,
        stream: np.random.Generator,
        dispersion: float = 1.0,
        points: Floats | None = None,
    ) -> Floats:
        """`n` rows of counts, whose variance is `dispersion` times the family's own."""
        unobserved, stages = np.isnan(self.batch.counts[0]), self._stages()
        points, given = self.points(n, stream) if points is None else points, self.distribution
        if self.batch.layout.effects:
            given = list(blocks(self.batch.take(np.zeros(n, dtype=np.int64)), points))
        counts = self._once(given, n, stream, dispersion)
        counts[:, unobserved] = np.nan
        for stage in np.unique(stages[~unobserved])[1:]:
            so_far = self.batch.with_counts(counts, np.repeat(self.batch.problem_of, n))
            now = (stages == stage) & ~unobserved
            counts[:, now] = self._once(list(blocks(so_far, points)), n, stream, dispersion)[:, now]
        return counts

    @staticmethod
    def _once(given: Sequence[Block], n: int, stream: np.random.Generator, c: float) -> Floats:
        drawn = [block.draw(n, stream, c).reshape(n, -1) for block in given]
        return np.concatenate(drawn, axis=1, dtype=float)

    def _stages(self) -> Floats:
        problem = self.batch.problems[self.batch.problem_of[0]]
        stages = []
        for name, shape, _ in self.batch.layout.counts:
            block = problem.counts[name]
            own = np.broadcast_to(0 if block.stage is None else block.stage, block.values.shape)
            stages.append(pad([own, np.zeros(shape, dtype=int)], 0)[0].ravel())
        return np.concatenate(stages)


def samplers(batch: Batch, x: Floats) -> list[Sampler]:
    """A sampler for each data set of the batch, at its parameters in `x`."""
    every = list(blocks(batch, x))
    rows = (slice(i, i + 1) for i in range(len(batch)))
    return [Sampler(batch.take(row), x[row], [block.take(row) for block in every]) for row in rows]
