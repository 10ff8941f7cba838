"""From a table of catches to the stock that each fishery met.

A fishery takes the share u of the fish in its region, so these numbered catch / u as it began
(Cadigan and Brattey 1999, section 1). A catch in weight gives their biomass. The catches do not
enter the likelihood.
"""

from collections.abc import Iterator

import numpy as np

from jaxtag.engine.problem import Arrays, Derived, Floats, Ints, Mask, Parameter
from jaxtag.errors import InputError, abridged
from jaxtag.models.migration.cohorts import Cohorts, positions
from jaxtag.models.migration.parameters import times_of
from jaxtag.models.migration.schema import CATCH, STOCKS
from jaxtag.models.rows import part_for
from jaxtag.tables.table import Fault, Table

Places = tuple[Ints, Ints]  # each row's region and period, counted from 0


def _fisheries(catch: Table, cohorts: Cohorts) -> tuple[Table, Places]:
    """The data set's catches, and the fishery of each."""
    if not any(name in catch for name in STOCKS.values()):
        raise InputError(f"{catch.source} needs a column 'catch', in numbers of fish, or 'weight'.")
    if cohorts.seasons > 1 and "season" not in catch:
        raise InputError(
            f"{catch.source} has no column 'season'. A year has {cohorts.seasons} seasons, each "
            "with its own u, so give each one's catch."
        )
    catch = part_for(catch, cohorts.rows, [column.name for column in CATCH.columns], "catch")
    region, years = positions(catch["region"], cohorts.regions), cohorts.years
    season = np.nan_to_num(catch["season"], nan=1) if cohorts.seasons == 1 else catch["season"]
    checks = {
        "region": (region >= 0, f"is not a region in {cohorts.rows.source}"),
        "year": (
            np.isin(catch["year"], years),
            f"has no u, as the returns run from {years[0]} to {years[-1]}. Remove the row",
        ),
        "season": (season <= cohorts.seasons, f"must be a season from 1 to {cohorts.seasons}"),
    }
    catch.refuse(
        Fault(row, name, reason)
        for name, (is_sound, reason) in checks.items()
        for row in np.flatnonzero(~is_sound)
    )
    period = ((catch["year"] - years[0]) * cohorts.seasons + season - 1).astype(np.int64)
    hint = ". Add them up"
    repeats = catch.repeats(["region", "year", "season"], "region and period")
    catch.refuse(fault._replace(reason=fault.reason + hint) for fault in repeats)
    return catch, (region, period)


def _returns(cohorts: Cohorts, at: Places) -> Floats:
    """The tags that came back from each of these fisheries."""
    total, dated = np.zeros(cohorts.open.T.shape), cohorts.dated
    np.add.at(total, (cohorts.region[dated], cohorts.period[dated]), cohorts.rows["returns"][dated])
    return np.asarray(total[at])


def _faults(catch: Table, name: str, cohorts: Cohorts, at: Places, is_0: Mask) -> Iterator[Fault]:
    """Amounts in the column `name` that contradict the tags, or a u that `is_0`."""
    returns, is_open = _returns(cohorts, at), cohorts.open.T[at]
    for row in np.flatnonzero((catch[name] > 0) & (is_0 | ~is_open)):
        cause = "it is fixed at 0" if is_open[row] else "it is closed"
        yield Fault(row, name, f"comes from a fishery with no u, as {cause}. Remove the row")
    too_small = catch[name] < returns if name == "catch" else (catch[name] == 0) & (returns > 0)
    for row in np.flatnonzero(too_small):
        reason = f"cannot hold that fishery's {returns[row]:.0f} returns"
        if name == "catch":
            reason += ". Give numbers of fish, and put tonnes in a column 'weight'"
        yield Fault(row, name, reason)


def _by_level(rows: Ints, level: Ints, levels: int) -> Ints:
    """The rows, each in the column of its level of u, with -1 in the gaps.

    A profile of the stock can then go through u, which gives it a lower limit where u is 0.
    """
    columns = [rows[level[rows] == own] for own in range(levels)]
    slots = np.full((max(map(len, columns)), levels), -1)
    for own, members in enumerate(columns):
        slots[: len(members), own] = members
    return slots[0] if len(slots) == 1 else slots


def stocks(
    catch: Table, cohorts: Cohorts, u: Parameter, fished: Mask
) -> tuple[list[Derived], Arrays, str]:
    """The stocks to report, their catches, and a note on the catches that give no estimate."""
    catch, at = _fisheries(catch, cohorts)
    level = np.broadcast_to(np.asarray(u.index), fished.shape)[at]
    is_0 = fished[at] & (u.per_level(np.nan if u.fixed is None else u.fixed)[level] == 0)
    given = {stock: name for stock, name in STOCKS.items() if name in catch}
    catch.refuse(f for name in given.values() for f in _faults(catch, name, cohorts, at, is_0))
    labels = {"region": catch["region"]}
    labels |= {name: values[at[1]] for name, values in times_of(cohorts, dated=True).items()}
    derived, data = [], {}
    for stock, name in given.items():
        if len(rows := np.flatnonzero((catch[name] > 0) & fished[at])):
            slots = _by_level(rows, level, u.shape[0])
            keys = {key: values[slots] for key, values in labels.items()}
            derived.append(Derived(stock, keys=keys, where=slots >= 0, via="u"))
            data[name] = np.where(slots >= 0, catch[name][slots], 0.0)
    if not derived:
        raise InputError(f"{catch.source} has no catch from a fishery that tagged fish meet.")
    unmet = np.any([catch[name] > 0 for name in given.values()], axis=0) & ~fished[at]
    names = [" ".join(str(own[row]) for own in labels.values()) for row in np.flatnonzero(unmet)]
    note = f"No tagged fish can be caught in {abridged(names, 5)}, so the catch gives no stock."
    return derived, data, note if names else ""
