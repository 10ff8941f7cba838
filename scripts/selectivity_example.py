"""Write the simulated selectivity examples: `python scripts/selectivity_example.py`.

Myers and Hoenig (1996) print no counts. These follow the outline of their study: 137 experiments
in two periods, 5 cm classes from 40 cm, a gillnet whose peak fell from 75 to 60 cm, an otter trawl
that lost its dome, and a longline that did not change. Every number below is invented to suit.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

SEED = 1996
FOLDER = Path(__file__).parents[1] / "jaxtag" / "tables" / "data"
LENGTHS = np.arange(40, 90, 5)
EXPERIMENTS = {"1954-1966": 60, "1979-1990": 77}


def dome(peak: float, spread: float) -> NDArray[np.float64]:
    return np.exp(-0.5 * ((LENGTHS - peak) / spread) ** 2)


def logistic(L50: float, selection_range: float) -> NDArray[np.float64]:
    return 1 / (1 + 9.0 ** ((L50 - LENGTHS) / selection_range))


CURVES = {
    "1954-1966": {"gillnet": dome(75, 12), "longline": logistic(52, 12), "otter": dome(55, 20)},
    "1979-1990": {"gillnet": dome(60, 10), "longline": logistic(52, 12), "otter": logistic(45, 6)},
}


def returns(stream: np.random.Generator) -> pd.DataFrame:
    frames = []
    periods = np.repeat(list(EXPERIMENTS), list(EXPERIMENTS.values()))
    for experiment, period in enumerate(periods, start=1):
        sizes = dome(stream.uniform(50, 68), 11)
        released = stream.multinomial(stream.integers(600, 2000), sizes / sizes.sum())
        curves = CURVES[period]
        chances = np.array([curve * stream.lognormal(-3.3, 0.6) for curve in curves.values()]).T
        # The gears compete for the same fish.
        caught = stream.multinomial(released, np.column_stack([chances, 1 - chances.sum(axis=1)]))
        for gear, counts in zip(curves, caught.T, strict=False):
            cells = {"length": LENGTHS, "released": released, "returns": counts}
            labels = {"gear": gear, "period": period, "experiment": experiment}
            frames.append(pd.DataFrame(labels | cells)[released > 0])
    return pd.concat(frames).sort_values("gear", kind="stable", ignore_index=True)


def growth(stream: np.random.Generator) -> pd.DataFrame:
    """Lengths scattered about the line of the paper's Figure 6."""
    length = np.round(40 + stream.gamma(3, 6, 300))
    at_recapture = np.round(3.64 + 0.98 * length + stream.normal(0, 5, len(length)))
    return pd.DataFrame({"length": length, "recapture_length": at_recapture}).astype(int)


def tables() -> dict[str, pd.DataFrame]:
    stream = np.random.default_rng(SEED)
    return {"selectivity": returns(stream), "selectivity-growth": growth(stream)}


if __name__ == "__main__":
    for name, frame in tables().items():
        frame.to_csv(FOLDER / f"{name}.csv", index=False, lineterminator="\n")
