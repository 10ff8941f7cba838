"""A scenario that is ready to run: its source of draws, its models and its tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxtag.engine.problem import Floats
from jaxtag.studies.analysis import Analysis
from jaxtag.studies.hypotheses import Test, ValueTest
from jaxtag.studies.scenarios import Scenario
from jaxtag.studies.source import Source
from jaxtag.studies.truth import Truth


@dataclass(frozen=True, eq=False)
class Fitting:
    """An analysis, with the true value of each of its rows, and its tests."""

    analysis: Analysis
    truths: Floats
    tests: Sequence[Test]
    nulls_hold: Sequence[bool]

    def row_keys(self) -> list[dict[str, Any]]:
        model = self.analysis.keys
        return [{**model, "parameter": row.name, **row.keys} for row in self.analysis.rows]

    def test_keys(self) -> list[dict[str, Any]]:
        rows, model = self.row_keys(), self.analysis.keys
        return [
            (
                rows[test.row]
                if isinstance(test, ValueTest)
                else model | {"parameter": ", ".join(test.hypothesis.null)}
            )
            | {"test": test.hypothesis.name}
            for test in self.tests
        ]


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs to compute any piece of a scenario."""

    source: Source
    fittings: Sequence[Fitting]
    intervals: str
    level: float
    centres: Floats  # points near the estimates, about which pieces take their sums

    @property
    def truths(self) -> Floats:
        return np.concatenate([fitting.truths for fitting in self.fittings])

    @property
    def row_keys(self) -> list[dict[str, Any]]:
        return [keys for fitting in self.fittings for keys in fitting.row_keys()]

    @property
    def test_keys(self) -> list[dict[str, Any]]:
        return [keys for fitting in self.fittings for keys in fitting.test_keys()]


@dataclass(frozen=True, eq=False)
class Plan:
    scenario: Scenario
    truth: Truth
    job: Job

    @property
    def keys(self) -> dict[str, Any]:
        return {"scenario": self.scenario.label, **self.scenario.varied}
