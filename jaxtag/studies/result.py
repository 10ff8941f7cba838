"""The result of `simulate`."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from jaxtag.errors import InputError
from jaxtag.inference.frames import STATUSES
from jaxtag.studies import frames
from jaxtag.studies.costs import priced
from jaxtag.studies.measures import Summary, quantile_name
from jaxtag.studies.notes import about_identification, about_truth, described, seeds
from jaxtag.studies.plan import Plan
from jaxtag.studies.study import Study
from jaxtag.tables.display import Readable, count_statuses

SHOWN = ("bias", "empirical_se", "model_se", "rmse", "coverage")


class StudyResult(Readable):
    """What a simulation and a design both have."""

    def __init__(self, study: Study, plans: Sequence[Plan]) -> None:
        self._study, self._plans = study, plans

    @property
    def study(self) -> Study:
        """Every setting, as it was run. Its `replay` and `table` give any one replicate."""
        return self._study

    @property
    def seed(self) -> int:
        return self._study.seed

    @cached_property
    def scenarios(self) -> pd.DataFrame:
        """A row for each scenario: its tags, its expected returns, and its cost if it has one."""
        return frames.keyed([plan.keys | priced(plan) for plan in self._plans])

    @cached_property
    def _unidentified(self) -> list[str]:
        return list(about_identification(self._plans))


class Simulation(StudyResult):
    """The measures of a simulated study. Each frame is built on first use."""

    def __init__(self, study: Study, plans: Sequence[Plan], summaries: Sequence[Summary]) -> None:
        super().__init__(study, plans)
        self._finished = list(zip(plans, summaries, strict=True))

    @property
    def replicates(self) -> int:
        return self._study.replicates

    @cached_property
    def measures(self) -> pd.DataFrame:
        """A row for each scenario, value and measure: value, mcse, and the replicates used."""
        return frames.measures(self._finished, self.replicates)

    @cached_property
    def outcomes(self) -> pd.DataFrame:
        """A row for each scenario and status, with the count of fits."""
        return frames.outcomes(self._finished)

    @cached_property
    def histograms(self) -> pd.DataFrame:
        """A row for each bin of each value's estimates. The outermost bins hold the far tails."""
        return frames.histograms(self._finished)

    @property
    def _has_estimates(self) -> bool:
        return bool(self._finished[0][1].estimates)

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each value and replicate, if `simulate` was asked to keep them."""
        if not self._has_estimates:
            raise InputError("The estimates were not kept: call simulate with estimates=True.")
        return frames.estimates(self._finished)

    def frames(self) -> dict[str, pd.DataFrame]:
        """Every frame by its name."""
        names = ["measures", "outcomes", "scenarios", "histograms"]
        return {name: getattr(self, name) for name in names + ["estimates"] * self._has_estimates}

    @property
    def _headline(self) -> str:
        drawn = f"{self.replicates:,} simulated replicates of each, with {seeds(self._plans)}"
        return f"{described(self._plans)}: {drawn}"

    def _count(self) -> str:
        counts = sum(summary.statuses.sum(axis=0) for _, summary in self._finished)
        return count_statuses(zip(STATUSES, counts, strict=True))  # type: ignore[arg-type]

    def _cautions(self) -> Iterator[str]:
        yield from self._unidentified
        infinite, sparse, no_interval = (dict[str, None]() for _ in range(3))
        for plan, summary in self._finished:
            found, names = summary.measures, [keys["parameter"] for keys in plan.job.row_keys]
            used = found["mean"][2]
            infinite |= dict.fromkeys(np.compress(np.isinf(found["mean"][0]), names))
            sparse |= dict.fromkeys(np.compress(used < 0.95 * self.replicates, names))
            if "coverage" in found:
                no_interval |= dict.fromkeys(np.compress(found["coverage"][2] < 0.95 * used, names))
        if infinite:
            yield (
                f"Some estimates of {', '.join(infinite)} are infinite, and so are their mean and "
                "spread. Read the median and the quantiles."
            )
        if sparse:
            yield (
                f"In some scenarios over 5% of replicates give no estimate of {', '.join(sparse)}. "
                "The measures describe the rest: see `replicates` in measures."
            )
        if no_interval:
            yield (
                f"In some scenarios over 5% of the estimates of {', '.join(no_interval)} have no "
                'interval, and coverage describes the rest. intervals = "profile" gives one on a '
                "bound too."
            )
        yield from about_truth(self._plans)

    def warnings(self) -> list[str]:
        """A count of the statuses unless all are `ok`, and what qualifies the measures."""
        all_ok = not any(summary.statuses[:, 1:].any() for _, summary in self._finished)
        return [*[self._count()] * (not all_ok), *self._cautions()]

    def _sections(self, limit: int | None = None) -> list[str | pd.DataFrame]:
        measures, varied = self.measures, list(self._plans[0].scenario.varied)
        power = measures[measures["measure"] == "power"].drop(columns=["measure", "replicates"])
        outcomes = frames.side_by_side(self.outcomes, "status", "count", STATUSES)
        outcomes = outcomes.drop(
            columns=[name for name in STATUSES[1:] if not outcomes[name].any()]
        )
        if "cost" in self.scenarios:
            outcomes = outcomes.merge(self.scenarios[["scenario", "cost"]])
        shown = ["truth", "mean", "median", *map(quantile_name, self._study.quantiles), *SHOWN]
        # The first table says what each scenario is, which keeps the others narrow.
        return [
            self._headline,
            outcomes,
            frames.side_by_side(measures, "measure", "value", shown).drop(columns=varied),
            power.rename(columns={"value": "power"}).drop(columns=varied),
            "\n".join(self._cautions()),
            self._count(),
        ]
