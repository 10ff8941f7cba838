"""The frames that go with a selectivity fit: what the filter dropped, and growth at liberty."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxtag.models.selectivity.classes import classes_with_returns, experiments_of
from jaxtag.tables.table import Table

GROWTH = ["fish", "mean_growth", "intercept", "intercept_se", "slope", "slope_se", "r_squared"]


def dropped(table: Table, splits: Sequence[str], min_classes: int) -> pd.DataFrame:
    """A row for each experiment with returns in too few classes."""
    frames = []
    for keys, rows in table.groups(splits):
        labels, experiment = experiments_of(rows)
        totals = {n: np.bincount(experiment, rows[n]).astype(int) for n in ("released", "returns")}
        classes = classes_with_returns(rows, experiment)
        frame = pd.DataFrame(keys | labels | totals | {"classes_with_returns": classes})
        frames.append(frame[(classes < min_classes) & rows["returns"].any()])
    return pd.concat(frames, ignore_index=True)


def growth(fish: Table) -> pd.DataFrame:
    """The least-squares line of length at recapture on length at release, for each period."""
    from scipy.stats import linregress

    records = []
    for keys, rows in fish.groups(["period"] if "period" in fish else []):
        rows = rows.take(~np.isnan(rows["recapture_length"]))
        before, after = rows["length"], rows["recapture_length"]
        values = [len(rows), np.mean(after - before) if len(rows) else np.nan, *[np.nan] * 5]
        if len(rows) > 2 and np.ptp(before) > 0:
            line = linregress(before, after)
            intercept = (line.intercept, line.intercept_stderr)
            values[2:] = [*intercept, line.slope, line.stderr, line.rvalue**2]
        records.append(keys | dict(zip(GROWTH, values, strict=True)))
    return pd.DataFrame(records)
