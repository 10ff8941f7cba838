"""The tidy frames of a finished study."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.inference.frames import FLAGS, STATUSES
from jaxtag.inference.labels import key_frame, keys_before, words
from jaxtag.studies.measures import Summary, proportion
from jaxtag.studies.plan import Plan

Finished = Sequence[tuple[Plan, Summary]]
#: Keys for some records, and columns that hold the same number of values for each record.
Block = tuple[Sequence[Mapping[str, Any]], Mapping[str, Any]]


def keyed(records: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """The records' keys as columns, with the test last."""
    frame = key_frame(records)
    return frame[sorted(frame, key=lambda name: name == "test")]


def _frame(blocks: Iterator[Block]) -> pd.DataFrame:
    records: list[Mapping[str, Any]] = []
    repeats, columns = [], []
    for keys, values in blocks:
        records += keys
        repeats += [np.size(next(iter(values.values()))) // max(len(keys), 1)] * len(keys)
        columns.append(values)
    frame = keyed(records).take(np.repeat(np.arange(len(records)), repeats)).reset_index(drop=True)
    joined = {name: np.concatenate([np.ravel(own[name]) for own in columns]) for name in columns[0]}
    return frame.assign(**joined)


def _rows(plan: Plan) -> list[dict[str, Any]]:
    return [plan.keys | keys for keys in plan.job.row_keys]


def measures(finished: Finished, replicates: int) -> pd.DataFrame:
    names: dict[str, int] = {}

    def block(keys: Sequence[Mapping[str, Any]], found: Mapping[str, Any]) -> Block:
        codes = np.tile([names.setdefault(name, len(names)) for name in found], len(keys))
        value, mcse, used = np.array(list(found.values()), dtype=float).swapaxes(0, 1)
        mcse = np.where(np.isfinite(value + mcse), mcse, np.nan)
        return keys, {"measure": codes, "value": value.T, "mcse": mcse.T, "replicates": used.T}

    def blocks() -> Iterator[Block]:
        for plan, summary in finished:
            yield block(_rows(plan), summary.measures)
            holds = [held for fitting in plan.job.fittings for held in fitting.nulls_hold]
            for keys, counts, held in zip(plan.job.test_keys, summary.tests, holds, strict=True):
                power = proportion(counts[0], replicates)
                found = {"power": power, "size": power} if held else {"power": power}
                found["untested"] = proportion(replicates - counts[1], replicates)
                yield block([plan.keys | keys], found)

    with np.errstate(invalid="ignore"):
        frame = _frame(blocks())
    return frame.assign(measure=words(names, frame["measure"])).astype({"replicates": "Int64"})


def outcomes(finished: Finished) -> pd.DataFrame:
    return _frame(
        (
            [plan.keys | fitting.analysis.keys],
            {"status": np.array(STATUSES), "count": counts},
        )
        for plan, summary in finished
        for fitting, counts in zip(plan.job.fittings, summary.statuses, strict=True)
    )


def histograms(finished: Finished) -> pd.DataFrame:
    frame = _frame(
        (_rows(plan), {"lower": own.edges[:, :-1], "upper": own.edges[:, 1:], "count": own.heights})
        for plan, own in finished
    )
    return frame[(frame["count"] > 0) | (frame["lower"] < frame["upper"])].reset_index(drop=True)


def estimates(finished: Finished) -> pd.DataFrame:
    def block(plan: Plan, kept: Mapping[str, Any]) -> Block:
        rows, replicates = kept["estimate"].shape
        values = {"replicate": np.tile(np.arange(1, replicates + 1), rows)}
        for name in ("estimate", "se", "lower", "upper", "flag", "status"):
            values[name] = kept[name] if name in kept else np.full((rows, replicates), np.nan)
        return _rows(plan), values

    frame = _frame(block(plan, summary.estimates) for plan, summary in finished)
    return frame.assign(flag=words(FLAGS, frame["flag"]), status=words(STATUSES, frame["status"]))


def side_by_side(
    frame: pd.DataFrame, column: str, value: str, names: Sequence[str]
) -> pd.DataFrame:
    """A column for each of `names`, from rows that come in the same order for every record."""
    keys = keys_before(frame, column)
    parts = {name: own for name in names if len(own := frame[frame[column] == name])}
    first = next(iter(parts.values()), frame[:0])[keys].reset_index(drop=True)
    same = {name: own[value].to_numpy() for name, own in parts.items() if len(own) == len(first)}
    return first.assign(**same)
