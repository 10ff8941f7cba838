"""Draw counts from a model. NumPy's generator is faster than JAX's, and exact in float64."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxtag.engine.batch import Batch, pad
from jaxtag.engine.goodness import Block, blocks
from jaxtag.engine.problem import Floats


def _draw_block(block: Block, n: int, stream: np.random.Generator, dispersion: float) -> Floats:
    """`n` draws. The block holds one distribution for all of them, or one for each."""
    means = np.maximum(block.means, 0.0)
    shape = (n, *means.shape[1:])
    if block.trials is None:
        if dispersion > 1:
            means = stream.gamma(means / (dispersion - 1), dispersion - 1, shape)
        return stream.poisson(means, shape)  # type: ignore[return-value]
    trials = np.round(block.trials).astype(np.int64)
    p = np.concatenate([means, block.rest()[1][..., None] + (trials == 0)[..., None]], axis=2)
    p /= p.sum(axis=2, keepdims=True)
    if dispersion > 1:
        # A Dirichlet-multinomial with this precision has `dispersion` times the variance.
        precision = np.maximum((trials - dispersion) / (dispersion - 1), 0.05)[..., None]
        shares = stream.gamma(precision * p, size=(*shape[:2], p.shape[2]))
        p = np.where(shares.sum(axis=2, keepdims=True) > 0, shares, p)
        p /= p.sum(axis=2, keepdims=True)
    if p.shape[2] == 2:
        return stream.binomial(trials, p[..., 0], shape[:2])  # type: ignore[return-value]
    return stream.multinomial(trials, p, shape[:2])[..., :-1]  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws new counts for one data set, laid out as its batch's. Unobserved cells stay so."""

    batch: Batch
    x: Floats
    distribution: Sequence[Block]

    def draw(self, n: int, stream: np.random.Generator, dispersion: float = 1.0) -> Floats:
        """`n` rows of counts, whose variance is `dispersion` times the family's own."""
        unobserved = np.isnan(self.batch.counts[0])
        stages = self._stages()
        counts = self._once(self.distribution, n, stream, dispersion)
        counts[:, unobserved] = np.nan
        for stage in np.unique(stages[~unobserved])[1:]:
            so_far = self.batch.with_counts(counts, np.repeat(self.batch.design_of, n))
            given = list(blocks(so_far, np.repeat(self.x, n, axis=0)))
            now = (stages == stage) & ~unobserved
            counts[:, now] = self._once(given, n, stream, dispersion)[:, now]
        return counts

    @staticmethod
    def _once(given: Sequence[Block], n: int, stream: np.random.Generator, c: float) -> Floats:
        drawn = [_draw_block(block, n, stream, c).reshape(n, -1) for block in given]
        return np.concatenate(drawn, axis=1, dtype=float)

    def _stages(self) -> Floats:
        problem = self.batch.problems[self.batch.design_of[0]]
        stages = []
        for name, shape, _ in self.batch.layout.counts:
            block = problem.counts[name]
            own = np.broadcast_to(0 if block.stage is None else block.stage, block.values.shape)
            stages.append(pad([own, np.zeros(shape, dtype=int)], 0)[0].ravel())
        return np.concatenate(stages)


def samplers(batch: Batch, x: Floats) -> list[Sampler]:
    """A sampler for each data set of the batch, at its parameters in `x`."""
    every = list(blocks(batch, x))

    def one(row: slice) -> Sampler:
        own = [
            Block(
                b.family, b.counts[row], b.means[row], None if b.trials is None else b.trials[row]
            )
            for b in every
        ]
        return Sampler(batch.take(row), x[row], own)

    return [one(slice(i, i + 1)) for i in range(len(batch))]
