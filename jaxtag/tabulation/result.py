"""What `tabulate` returns."""

from dataclasses import dataclass

import pandas as pd

from jaxtag.tables.display import Readable


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Tabulation(Readable):
    """A model's table, and what became of every row that went into it.

    Attributes
    ----------
    table : DataFrame
        Ready for `fit`.
    accounts : DataFrame
        `table`, `outcome` and `rows`: how many rows of each input were counted, and how many
        were left out for each reason.
    left_out : DataFrame
        `table`, `row`, `tag_number` and `reason` for each row that was not counted.
    catch : DataFrame or None
        For stock-size, the model's `catch`.
    growth : DataFrame or None
        For selectivity with lengths at recapture, the model's `growth`.
    """

    table: pd.DataFrame
    accounts: pd.DataFrame
    left_out: pd.DataFrame
    catch: pd.DataFrame | None = None
    growth: pd.DataFrame | None = None
    _notes: tuple[str, ...] = ()

    def frames(self) -> dict[str, pd.DataFrame]:
        """Every frame, by name."""
        return {name: each for name, each in vars(self).items() if isinstance(each, pd.DataFrame)}

    def warnings(self) -> list[str]:
        """What was assumed, and a line of accounts for each input."""
        lines = []
        for name, own in self.accounts.groupby("table", sort=False):
            parts = [f"{rows:,} {outcome}" for _, outcome, rows in own.to_numpy()]
            left = f"; left out: {', '.join(parts[1:])}" * (len(parts) > 1)
            lines.append(f"Of {own['rows'].sum():,} {name}, {parts[0]}{left}.")
        return [*self._notes, *lines]

    def _sections(self, limit: int | None = None) -> list[str | pd.DataFrame]:
        return [self.table, "\n".join(self.warnings())]
