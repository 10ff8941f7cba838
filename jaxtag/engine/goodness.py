"""Expected counts, and how far the observed ones lie from them. Data sets are on the first axis."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtag.engine.backend.kernels import Predict
from jaxtag.engine.backend.tiles import run
from jaxtag.engine.batch import Batch
from jaxtag.engine.families import Block, deviance_terms, pearson_terms, safe_ratio
from jaxtag.engine.problem import Floats, Ints

POOL_UNTIL = 2.0
# A deviance below this shows that a model has reproduced the counts exactly.
REPRODUCED = 1e-6


class Discrepancy(NamedTuple):
    cells: Ints
    deviance: Floats
    pearson: Floats
    skew: Floats  # Fletcher's mean of (observed - expected) / expected
    factorials: Floats


def blocks(batch: Batch, x: Floats) -> Iterator[Block]:
    families = run(Predict(batch.layout), batch, x.T)
    for name, counts in batch.blocks().items():
        yield families[name].block(counts)


def _flat(arrays: list[Floats]) -> Floats:
    return np.concatenate([array.reshape(len(array), -1) for array in arrays], axis=1)


def expected_counts(batch: Batch, x: Floats) -> Floats:
    """The means, laid out as `batch.counts`."""
    means = _flat([block.means for block in blocks(batch, x)])
    return np.where(np.isnan(batch.counts), np.nan, means)


def discrepancy(batch: Batch, x: Floats) -> Discrepancy:
    cells, deviance, pearson, skew, factorials = np.zeros((5, len(batch)))
    for block in blocks(batch, x):
        cells += block.is_cell().sum(axis=(1, 2))
        factorials += block.factorials()
        for counts, means in ((block.counts, block.means), block.rest()):
            axes = tuple(range(1, counts.ndim))
            deviance += deviance_terms(counts, means).sum(axes)
            pearson += pearson_terms(counts, means).sum(axes)
            skew += safe_ratio(counts - means, means).sum(axes)
    return Discrepancy(cells.astype(int), deviance, pearson, safe_ratio(skew, cells), factorials)


def residuals(batch: Batch, x: Floats) -> tuple[Floats, Floats, Floats]:
    """Means, Pearson residuals and deviance residuals, laid out as `batch.counts`."""
    means, pearson, deviance = [], [], []
    for block in blocks(batch, x):
        sign = np.sign(block.counts - block.means)
        means.append(block.means)
        pearson.append(sign * np.sqrt(block.squared_residuals(pearson_terms)))
        deviance.append(sign * np.sqrt(block.squared_residuals(deviance_terms)))
    return _flat(means), _flat(pearson), _flat(deviance)


def pooled_pearson(batch: Batch, x: Floats) -> tuple[Floats, Ints]:
    """Pearson's statistic and the number of cells, after pooling along each row of the table.

    From the right, cells join their left neighbour until they expect 2. What is left over at the
    row's start joins the last pool made. Binomial cells have no neighbours, and stay as they are.
    """
    statistic, cells = np.zeros(len(batch)), np.zeros(len(batch), dtype=int)
    for block, field in zip(blocks(batch, x), batch.layout.counts, strict=True):
        length = field.shape[-1] if block.pools and field.shape else 1
        shape = (len(batch), -1, length)
        seen = block.is_cell().reshape(shape)
        pairs = np.array([np.nan_to_num(block.counts), block.means]).reshape(2, *shape)
        growing, last = np.zeros((2, *pairs.shape[:3]))
        pools = np.zeros(seen.shape[:2], dtype=int)
        for column in reversed(range(length)):
            growing += pairs[..., column]
            full = growing[1] >= POOL_UNTIL
            statistic += np.where(full, pearson_terms(*last), 0.0).sum(axis=1)
            last, growing = np.where(full, growing, last), np.where(full, 0.0, growing)
            pools += full
        statistic += pearson_terms(*(last + growing)).sum(axis=1) + pearson_terms(
            *block.rest()
        ).sum(axis=1)
        cells += np.maximum(pools, seen.any(axis=2)).sum(axis=1)
    return statistic, cells
