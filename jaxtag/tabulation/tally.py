"""The sentence that counts lost returns. It goes with a table, for a fit's summary to read."""

import re
from collections.abc import Mapping

#: The group `bias` is empty where the loss is too small for a warning.
TALLY = re.compile(
    r"(?P<lost>[\d,]+) of (?P<total>[\d,]+) returns \([\d.]+%\) are left out while their releases "
    r"stay: (?P<reasons>[^.]+)\.(?P<bias>.*)"
)


def tally(lost: int, total: int, reasons: Mapping[str, int]) -> str:
    listed = ", ".join(f"{count:,} {reason}" for reason, count in reasons.items() if count)
    return (
        f"{lost:,} of {total:,} returns ({lost / total:.1%}) are left out while their releases "
        f"stay: {listed}."
    )


def is_only_a_tally(note: str) -> bool:
    return bool((found := TALLY.fullmatch(note)) and not found["bias"])
