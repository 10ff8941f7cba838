"""What a study's draws depend on, beside its seed.

NumPy promises that a seed gives the same random bits, but not the same binomial or gamma numbers
in every release (NEP 19). A digest of some such numbers shows whether they have changed.
"""

import hashlib
from functools import cache

import numpy as np

from jaxtag.studies.analyse.plan import Job


def depends_on_numpy(job: Job) -> bool:
    """Draws by inversion use the random bits alone."""
    nulls = [null for model in job.models for null in model.under_nulls if null]
    is_inverted = all(generator.cells is not None for generator in (job.generator, *nulls))
    return not is_inverted or job.uncertain is not None or job.intervals == "bootstrap"


@cache
def streams() -> str:
    """The same wherever NumPy's samplers give the same numbers, small and large."""
    stream, sizes = np.random.default_rng(0), np.tile([3, 40, 300, 5000, 100_000], 4000)
    drawn = [
        stream.binomial(sizes, 0.3),
        stream.multinomial(sizes, [0.02, 0.2, 0.5, 0.28]).ravel(),
        stream.poisson(0.3 * sizes),
        # Whole numbers, since the last digits of real ones may differ between processors.
        stream.gamma(0.01 * sizes).round(),
        stream.normal(0, 10, len(sizes)).round(),
    ]
    return hashlib.sha256(np.concatenate(drawn).astype("<i8").tobytes()).hexdigest()[:16]
