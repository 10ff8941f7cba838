"""Expected counts, and how far the observed ones lie from them. Data sets are on the first axis."""

from collections.abc import Iterator
from math import lgamma
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.backend.kernels import Predict
from jaxtag.engine.backend.tiles import run
from jaxtag.engine.batch import Batch
from jaxtag.engine.families import Binomial, Family, Multinomial, Poisson
from jaxtag.engine.problem import Floats

POOL_UNTIL = 2.0
# A deviance below this shows that a model has reproduced the counts exactly.
REPRODUCED = 1e-6


class Block(NamedTuple):
    """A block as data set by group by cell. Each group, unless Poisson, has an unseen rest."""

    family: type
    counts: Floats
    means: Floats
    trials: Floats | None

    def rest(self) -> tuple[Floats, Floats]:
        """The count and the mean of what each group did not show."""
        if self.trials is None:
            return np.zeros((2, *self.counts.shape[:2]))  # type: ignore[return-value]
        mean = np.maximum(self.trials - self.means.sum(axis=2), 0.0)
        return self.trials - np.nansum(self.counts, axis=2), mean


class Discrepancy(NamedTuple):
    cells: NDArray[np.int64]
    deviance: Floats
    pearson: Floats
    skew: Floats  # Fletcher's mean of (observed - expected) / expected
    factorials: Floats


def _block(family: Family, counts: Floats) -> Block:
    n = len(counts)
    if isinstance(family, Poisson):
        shape = (n, -1, counts.shape[-1] if counts.ndim > 1 else 1)
        return Block(Poisson, counts.reshape(shape), family.mean.reshape(shape), None)
    trials = family.trials.reshape(n, -1)
    shape = (n, trials.shape[1], -1)
    means = trials[..., None] * family.p.reshape(shape)
    return Block(type(family), counts.reshape(shape), means, trials)


def blocks(batch: Batch, x: Floats) -> Iterator[Block]:
    families = run(Predict(batch.layout), batch, x.T)
    for name, counts in batch.blocks().items():
        yield _block(families[name], counts)


def _flat(arrays: list[Floats]) -> Floats:
    return np.concatenate([array.reshape(len(array), -1) for array in arrays], axis=1)


def expected_counts(batch: Batch, x: Floats) -> Floats:
    """The means, laid out as `batch.counts`."""
    means = _flat([block.means for block in blocks(batch, x)])
    return np.where(np.isnan(batch.counts), np.nan, means)


def _ratio(top: Any, bottom: Any) -> Floats:
    """top / bottom, but 0 in cells that are unobserved or agree exactly."""
    with np.errstate(all="ignore"):
        return np.where(np.abs(top) > 1e-12, top / bottom, 0.0)


def _deviance(counts: Floats, means: Floats) -> Floats:
    with np.errstate(all="ignore"):
        terms = np.where(counts > 0, counts * np.log(counts / means), 0.0) - (counts - means)
    return 2 * np.maximum(np.where(np.isnan(counts), 0.0, terms), 0.0)


def _pearson(counts: Floats, means: Floats) -> Floats:
    return _ratio((counts - means) ** 2, means)


def _log_factorial(counts: Floats) -> Floats:
    distinct, inverse = np.unique(np.nan_to_num(counts), return_inverse=True)
    return np.array([lgamma(count + 1) for count in distinct])[inverse].reshape(counts.shape)


def _factorials(block: Block) -> Floats:
    if block.family is Multinomial:
        return np.zeros(len(block.counts))
    terms = -_log_factorial(block.counts).sum(axis=2)
    if block.trials is not None:
        terms += _log_factorial(block.trials) - _log_factorial(block.rest()[0])
    return np.asarray(terms.sum(axis=1))


def _is_cell(block: Block) -> NDArray[np.bool_]:
    """Cells that were observed and could have held a count."""
    seen = ~np.isnan(block.counts)
    return seen if block.trials is None else seen & (block.trials > 0)[..., None]


def discrepancy(batch: Batch, x: Floats) -> Discrepancy:
    cells, deviance, pearson, skew, factorials = np.zeros((5, len(batch)))
    for block in blocks(batch, x):
        cells += _is_cell(block).sum(axis=(1, 2))
        factorials += _factorials(block)
        for counts, means in ((block.counts, block.means), block.rest()):
            axes = tuple(range(1, counts.ndim))
            deviance += _deviance(counts, means).sum(axes)
            pearson += _pearson(counts, means).sum(axes)
            skew += _ratio(counts - means, means).sum(axes)
    return Discrepancy(cells.astype(int), deviance, pearson, _ratio(skew, cells), factorials)


def residuals(batch: Batch, x: Floats) -> tuple[Floats, Floats, Floats]:
    """Means, Pearson residuals and deviance residuals, laid out as `batch.counts`."""
    means, pearson, deviance = [], [], []
    for block in blocks(batch, x):
        squares = [measure(block.counts, block.means) for measure in (_pearson, _deviance)]
        if block.family is Binomial:
            squares[0] += _pearson(*block.rest())[..., None]
            squares[1] += _deviance(*block.rest())[..., None]
        sign = np.sign(block.counts - block.means)
        means.append(block.means)
        pearson.append(sign * np.sqrt(squares[0]))
        deviance.append(sign * np.sqrt(squares[1]))
    return _flat(means), _flat(pearson), _flat(deviance)


def pooled_pearson(batch: Batch, x: Floats) -> tuple[Floats, NDArray[np.int64]]:
    """Pearson's statistic and the number of cells, after pooling along each row of the table.

    From the right, cells join their left neighbour until they expect 2. What is left over at the
    row's start joins the last pool made. Binomial cells have no neighbours, and stay as they are.
    """
    statistic, cells = np.zeros(len(batch)), np.zeros(len(batch), dtype=int)
    for block, field in zip(blocks(batch, x), batch.layout.counts, strict=True):
        length = 1 if block.family is Binomial or not field.shape else field.shape[-1]
        shape = (len(batch), -1, length)
        seen = _is_cell(block).reshape(shape)
        pairs = np.array([np.nan_to_num(block.counts), block.means]).reshape(2, *shape)
        growing, last = np.zeros((2, *pairs.shape[:3]))
        pools = np.zeros(seen.shape[:2], dtype=int)
        for column in reversed(range(length)):
            growing += pairs[..., column]
            full = growing[1] >= POOL_UNTIL
            statistic += np.where(full, _pearson(*last), 0.0).sum(axis=1)
            last, growing = np.where(full, growing, last), np.where(full, 0.0, growing)
            pools += full
        statistic += _pearson(*(last + growing)).sum(axis=1) + _pearson(*block.rest()).sum(axis=1)
        cells += np.maximum(pools, seen.any(axis=2)).sum(axis=1)
    return statistic, cells
