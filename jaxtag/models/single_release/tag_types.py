"""Each tag type's relative theta and shedding: known, or estimated against a reference type.

The types in one experiment share its fishery. So the ratio of their returns gives the ratio of
their thetas, and its trend over the years gives the difference in their shedding. Types that were
used together, directly or through a third, form a set. One type in each set is its reference, whose
theta is the experiment's and whose shedding is known.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Arrays, Ints, Mask, Parameter
from jaxtag.errors import InputError, suggest
from jaxtag.models.options import LEAST, MAX_RATE
from jaxtag.tables.table import Fault, Table, combine, factorise

#: Only a difference in shedding is measured. A negative rate shows that the reference's is too low.
PARAMETERS = {
    "relative_theta": Parameter("relative_theta", start=1.0, bounds=(LEAST, 1 / LEAST)),
    "shedding": Parameter("shedding", scale="plain", start=0.1, bounds=(-MAX_RATE, MAX_RATE)),
}
#: The column that `with_references` adds. It is blank unless the row's values are estimated.
REFERENCE = "reference_tag"


def _connected(first: Ints, second: Ints) -> Ints:
    """Number the rows, alike for those that a chain of shared codes joins."""
    numbers = np.arange(len(first))
    while True:
        before = numbers
        for codes in (first, second):
            least = np.full(codes.max() + 1, len(numbers))
            np.minimum.at(least, codes, numbers)
            numbers = least[codes]
        if (numbers == before).all():
            return numbers


def _codes(values: NDArray[Any], linking: Mask) -> Ints:
    """A code for each value. A row that is not `linking` gets one of its own."""
    return np.where(linking, factorise(values)[1], len(values) + np.arange(len(values)))


def _sets(rows: Table) -> list[list[str]]:
    """The sets of two or more tag types that were used together, each in alphabetical order."""
    experiments = _codes(rows["experiment"], rows["released"] > 0)
    joined = _connected(factorise(rows["tag"])[1], experiments)
    sets = (sorted(set(rows["tag"][joined == own]), key=str.casefold) for own in np.unique(joined))
    return sorted(types for types in sets if len(types) > 1)


def refuse_unpaired(table: Table, estimated: Sequence[str], chosen: Sequence[str]) -> None:
    """There must be types to compare, and each chosen reference must be among them."""
    if "tag" not in table or not (paired := [tag for types in _sets(table) for tag in types]):
        raise InputError(
            f"Estimating {' and '.join(estimated)} needs an experiment with two tag types, named "
            f"in the column 'tag'. {table.source} has none."
        )
    if unknown := [tag for tag in chosen if tag not in paired]:
        raise InputError(
            f"reference_tag {tag!r} was never used beside another type in {table.source}. "
            f"{suggest(tag, paired)}"
            for tag in unknown
        )


def with_references(rows: Table, estimated: Sequence[str], chosen: Sequence[str]) -> Table:
    """The rows with each one's reference type, and with relative_theta 1 where it is estimated."""
    reference, paired = np.full(len(rows), "", dtype=object), np.zeros(len(rows), dtype=bool)
    for types in _sets(rows):
        if len(own := [tag for tag in types if tag in chosen]) > 1:
            raise InputError(
                f"reference_tag names both {own[0]!r} and {own[1]!r}, which were used together. "
                "Choose one."
            )
        tag, members = (own or types)[0], np.isin(rows["tag"], types)
        reference[members & (rows["tag"] != tag)] = tag
        paired |= members
    columns = rows.columns | {REFERENCE: reference}
    if "relative_theta" in estimated:
        columns["relative_theta"] = np.where(paired, 1.0, rows["relative_theta"])
    return replace(rows, columns=columns)


def about_shared_theta(table: Table, chosen: Sequence[str]) -> Iterator[str]:
    """A warning if one theta spans types whose relative thetas no longer have one base."""
    references = set(with_references(table, (), chosen)[REFERENCE]) - {""}
    paired = np.isin(table["tag"], [tag for types in _sets(table) for tag in types])
    rebased = np.isin(table["tag"], list(references)) & (abs(table["relative_theta"] - 1) > 0)
    if rebased.any() and (len(references) > 1 or not paired.all()):
        yield (
            f"The relative_theta of {table['tag'][rebased][0]} is set to 1, as it is a reference "
            "type. Theta is shared with types that it was never used beside, so choose a "
            "reference_tag whose value in the table is 1."
        )


def fits(rows: Table, apart: Sequence[str]) -> Iterator[tuple[str, Table]]:
    """The name and rows of each fit: the groups of `apart`, joined by their estimated types."""
    groups = combine([rows[name] for name in apart], len(rows))[1]
    joined = _connected(groups, _codes(rows[REFERENCE], rows[REFERENCE] != ""))
    in_order = joined[np.argsort(factorise(rows["experiment"])[1])]
    for number in dict.fromkeys(in_order.tolist()):
        own = rows.take(joined == number)
        first, *others = factorise(own["experiment"])[0]
        yield (f"{first} and {len(others)} more" if others else first), own


def _blanks(rows: Table, name: str, known: Mask) -> Iterator[Fault]:
    reason = (
        "is not allowed here. A value is estimated only for a type that was used beside its "
        "reference type: fill it in"
    )
    return (Fault(row, name, reason) for row in np.flatnonzero(known & np.isnan(rows[name])))


def values(rows: Table, slots: Ints, estimated: Sequence[str]) -> tuple[list[Parameter], Arrays]:
    """The parameters of one fit's tag types, and the data that hold the known values.

    `slots` has the row of each experiment and tag type, or -1.
    """
    present = slots >= 0
    data = {
        "shedding": rows["shedding"][slots],
        "tagged": (rows["released"] * rows["relative_theta"])[slots] * present,
    }
    compared = rows[REFERENCE] != "" if estimated else np.zeros(len(rows), dtype=bool)
    for name in PARAMETERS:
        rows.refuse(_blanks(rows, name, ~compared | (name not in estimated)))
    if not compared.any():
        return [], data
    firsts, codes = combine([rows["tag"][compared]], compared.sum())
    keys = {name: rows[name][compared][firsts] for name in ("tag", REFERENCE)}
    level = np.zeros(len(rows), dtype=np.int64)
    level[compared] = codes
    parameters = [replace(PARAMETERS[n], keys=keys, index=level[slots]) for n in estimated]
    data["shedding"] = np.nan_to_num(data["shedding"])
    return parameters, data | {"compared": compared[slots] * 1.0}
