"""One of our values beside a paper's or a peer's."""

from collections.abc import Callable, Iterable, Mapping
from math import nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

UNKNOWN = "The cause is unknown."


class Result(NamedTuple):
    """`ours` agrees if it is within `within` of the other value. `why` explains it if not."""

    quantity: str
    ours: float
    printed: float = nan
    peer: float = nan
    within: float = 0.0
    why: str = UNKNOWN

    @property
    def remark(self) -> str:
        theirs = self.peer if np.isnan(self.printed) else self.printed
        return "" if abs(self.ours - theirs) <= self.within else self.why


def furthest(
    quantity: str, ours: Any, *, within: float, why: str = UNKNOWN, **theirs: Any
) -> Result:
    """The pair that differs most, which stands for them all. Give `printed` or `peer`."""
    ((whose, values),) = theirs.items()
    ours, values = np.ravel(ours), np.ravel(values)
    worst = np.argmax(np.abs(ours - values))
    label = f"{quantity} (worst of {len(ours)})"
    return Result(label, ours[worst], within=within, why=why, **{whose: values[worst]})


def frame_of(sources: Mapping[str, Callable[[], Iterable[Result]]]) -> pd.DataFrame:
    """A row for each result. `remark` is empty only where the two values agree."""
    records = [
        (source, r.quantity, float(r.printed), float(r.peer), float(r.ours), r.within, r.remark)
        for source, results in sources.items()
        for r in results()
    ]
    columns = ["source", "quantity", "printed", "peer", "ours", "within", "remark"]
    return pd.DataFrame(records, columns=columns)
