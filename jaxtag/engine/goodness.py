"""Expected counts, and how far the observed ones lie from them. Data sets are on the first axis."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxtag.engine.backend.kernels import Predict
from jaxtag.engine.backend.tiles import run
from jaxtag.engine.batch import Batch
from jaxtag.engine.families import NIL, Block, deviance_terms, pearson_terms, safe_ratio
from jaxtag.engine.problem import Floats, Ints

POOL_UNTIL = 2.0
SPARSE = 1.0
# A deviance below this shows that a model has reproduced the counts exactly.
REPRODUCED = 1e-6


class Discrepancy(NamedTuple):
    cells: Ints
    certain: Ints  # the outcomes that expect 0, among them and among the tags never seen
    certain_poisson: Ints  # those of them that have no trials
    sparse: Ints  # the cells that expect more than 0, and under `SPARSE`
    deviance: Floats
    pearson: Floats
    skew: Floats  # Fletcher's mean of (observed - expected) / expected
    factorials: Floats

    @property
    def free(self) -> Ints:
        """The cells that can vary."""
        return self.cells - self.certain


class Pooled(NamedTuple):
    """Pearson's statistic after pooling, and the number of pools that are free to vary."""

    pearson: Floats
    cells: Floats


def blocks(batch: Batch, x: Floats) -> Iterator[Block]:
    families = run(Predict(batch.layout), batch, batch.points(x).T)
    for name, counts in batch.blocks().items():
        yield families[name].block(counts)


def _flat(arrays: list[Floats]) -> Floats:
    return np.concatenate([array.reshape(len(array), -1) for array in arrays], axis=1)


def expected_counts(batch: Batch, x: Floats) -> Floats:
    """The means, laid out as `batch.counts`."""
    means = _flat([block.means for block in blocks(batch, x)])
    return np.where(np.isnan(batch.counts), np.nan, means)


def discrepancy(batch: Batch, x: Floats) -> Discrepancy:
    cells, certain, certain_poisson, sparse = np.zeros((4, len(batch)), dtype=np.int64)
    deviance, pearson, skew, factorials = np.zeros((4, len(batch)))
    for block in islice(blocks(batch, x), len(batch.layout.counted)):
        cells += block.is_cell().sum(axis=(1, 2))
        nil = (block.is_cell() & (block.means < NIL)).sum(axis=(1, 2))
        certain += nil + block.exhausted().sum(axis=1)
        if block.trials is None:
            certain_poisson += nil
        sparse += (block.is_cell() & (block.means >= NIL) & (block.means < SPARSE)).sum(axis=(1, 2))
        factorials += block.factorials()
        parts = (block.counts, block.means, block.cell_terms), (*block.rest(), block.rest_terms)
        for counts, means, share in parts:
            axes = tuple(range(1, counts.ndim))
            deviance += share(deviance_terms).sum(axes)
            pearson += share(pearson_terms).sum(axes)
            skew += np.where(means < NIL, 0.0, safe_ratio(counts - means, means)).sum(axes)
    return Discrepancy(
        cells,
        certain,
        certain_poisson,
        sparse,
        deviance,
        pearson,
        safe_ratio(skew, np.maximum(cells - certain, 1.0)),
        factorials,
    )


def residuals(batch: Batch, x: Floats) -> tuple[Floats, Floats, Floats]:
    """Means, Pearson residuals and deviance residuals, laid out as `batch.counts`."""
    means, pearson, deviance = [], [], []
    for block in blocks(batch, x):
        sign = np.sign(block.counts - block.means)
        means.append(block.means)
        pearson.append(sign * np.sqrt(block.squared_residuals(pearson_terms)))
        deviance.append(sign * np.sqrt(block.squared_residuals(deviance_terms)))
    return _flat(means), _flat(pearson), _flat(deviance)


def _pool(counts: Floats, means: Floats, *variances: Floats) -> Floats:
    """Pearson's statistic and the number of pools, for each row.

    From the right, cells join their left neighbour until they expect `POOL_UNTIL`. What is left
    over at the row's start joins the last pool made. The variances are the means, unless given.
    """

    def pearson(pool: Floats) -> Floats:
        return safe_ratio((pool[0] - pool[1]) ** 2, pool[-1])

    pairs = np.array([counts, means, *variances])
    growing, last = np.zeros((2, *pairs.shape[:-1]))
    statistic, pools = np.zeros((2, *counts.shape[:-1]))
    for column in reversed(range(pairs.shape[-1])):
        growing += pairs[..., column]
        full = growing[1] >= POOL_UNTIL
        statistic += np.where(full, pearson(last), 0.0)
        last, growing = np.where(full, growing, last), np.where(full, 0.0, growing)
        pools += full
    last += growing
    return np.array([statistic + pearson(last), np.maximum(pools, last[1] >= NIL)])


def pooled(batch: Batch, x: Floats) -> tuple[Pooled, Pooled]:
    """After pooling along each row of the table, and after pooling the sparse rows as well.

    A binomial count is a row of its own. Rows are independent, so those whose variance is under
    `POOL_UNTIL` are pooled by adding up their residuals and their variances.
    """
    along, across = np.zeros((2, 2, len(batch)))
    for block, field in zip(blocks(batch, x), batch.layout.counted, strict=False):
        shape = (len(batch), -1, field.shape[-1] if block.pools and field.shape else 1)
        counts, means = np.nan_to_num(block.counts).reshape(shape), block.means.reshape(shape)
        wider = [] if (own := block.variances()) is None else [own.reshape(shape)]
        rows, variance = _pool(counts, means, *wider), (wider or [means])[0].sum(axis=2)
        rest = np.array([block.rest_terms(pearson_terms), -1.0 * block.exhausted()])
        if not block.pools:
            rows, rest = rows + rest, 0 * rest
            variance = variance * safe_ratio(block.rest()[1], block.trials)
        is_sparse, residual = variance < POOL_UNTIL, (counts - means).sum(axis=2)
        along += rows.sum(axis=2) + rest.sum(axis=2)
        across += np.where(is_sparse, 0.0, rows).sum(axis=2) + rest.sum(axis=2)
        if is_sparse.any():
            across += _pool(*np.where(is_sparse, [residual + variance, variance], 0.0))
    return Pooled(*along), Pooled(*across)
