"""A log barrier, for a cohort whose tags all came back.

A cohort's chances of return cannot add up to more than 1. Ordinarily its tags that were never seen
enforce that, through their term n log(1 - P) in the likelihood. With none, the maximum may lie on
the constraint P = 1, which is not a bound on any one parameter, and Newton's method stalls there.

Giving the cohort a small fraction of a tag that was never seen restores that term. It is then the
barrier of an interior-point method (Nocedal and Wright 2006, chapter 19): the fraction shrinks in
steps, and each maximum starts the next. The last leaves the log-likelihood within that fraction of
its constrained maximum.
"""

import numpy as np

from jaxtag.engine.batch import Batch
from jaxtag.engine.goodness import blocks
from jaxtag.engine.problem import Floats, Mask
from jaxtag.engine.solver.maximise import Maximum, maximise
from jaxtag.engine.solver.newton import TOLERANCE
from jaxtag.engine.solver.objective import Objective

# Smaller fractions would make the Hessian too ill-conditioned to classify.
FRACTIONS = (1.0, 0.1, 1e-2, 1e-3, 1e-4, 1e-5)


def all_returned(batch: Batch) -> Floats:
    """For each count in a cohort whose tags all came back, 1 over their number. Elsewhere 0."""
    shares = []
    for block in blocks(batch, batch.field(".start")):
        total = np.nansum(block.counts, axis=2, keepdims=True)
        own = np.where(block.all_returned()[..., None], 1 / np.maximum(total, 1), 0.0)
        shares.append(np.broadcast_to(own, block.counts.shape).reshape(len(batch), -1))
    return np.concatenate(shares, axis=1)


def needs_barrier(batch: Batch) -> Mask:
    return np.asarray(all_returned(batch).any(axis=1))


def with_barrier(
    objective: Objective, start: Floats, tolerance: float = TOLERANCE
) -> tuple[Batch, Maximum]:
    """The counts of the last step, and their maximum."""
    batch = objective.batch
    shares = all_returned(batch)
    for fraction in FRACTIONS:
        # Half at most, so that a cohort of one tag keeps its return.
        relaxed = batch.with_counts(batch.counts * (1 - 0.5 * fraction * shares), batch.problem_of)
        found = maximise(objective._replace(batch=relaxed), start, tolerance=tolerance)
        start = found.x
    return relaxed, found
