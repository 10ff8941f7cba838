"""The options that say how to read a file."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

if TYPE_CHECKING:
    import pandas as pd

File = Annotated[
    str,
    Parameter(
        help="The table: a file, - for standard input, or example:NAME.", allow_leading_hyphen=True
    ),
]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Reading:
    def read(self, file: str) -> "pd.DataFrame":
        from jaxtag.tables.reader import read

        return read(file)
