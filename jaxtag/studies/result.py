"""The result of `simulate`: its frames, and what a reader should know about its scenarios."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.engine.batch import alike
from jaxtag.engine.solver.status import Flag
from jaxtag.errors import InputError, abridged
from jaxtag.inference.frames import FLAGS, METHODS, STATUSES, free_name
from jaxtag.inference.labels import key_frame, keys_before, words
from jaxtag.studies.analyse.analysis import pooled
from jaxtag.studies.analyse.costs import priced
from jaxtag.studies.analyse.plan import Plan
from jaxtag.studies.analyse.real_power import is_oversized
from jaxtag.studies.execute.measures import Measure, Summary, proportion, quantile_name
from jaxtag.studies.study import Study
from jaxtag.studies.summary.of_simulation import brief_of_simulation
from jaxtag.studies.summary.scenarios import models_of, seeds
from jaxtag.studies.truth_report import about_truth, true_values
from jaxtag.tables.brief import Brief, counted
from jaxtag.tables.display import Readable, count_statuses

Finished = Sequence[tuple[Plan, Summary]]
#: Keys for some records, and columns that hold the same number of values for each record.
Block = tuple[Sequence[Mapping[str, Any]], Mapping[str, Any]]


def keyed(records: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """The records' keys as columns, with the test last."""
    frame = key_frame(records)
    return frame[sorted(frame, key=lambda name: name == "test")]


def with_values(records: Sequence[Mapping[str, Any]], values: Sequence[str]) -> pd.DataFrame:
    """The records' other entries as keys, and then the columns of `values`."""
    keys = keyed([{k: v for k, v in record.items() if k not in values} for record in records])
    return keys.join(pd.DataFrame(records, columns=values))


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
            holds = [held for model in plan.job.models for held in model.nulls_hold]
            for at, (keys, counts) in enumerate(
                zip(plan.job.test_keys, summary.tests, strict=True)
            ):
                power = proportion(counts[0], replicates)
                found = {"power": power}
                if size := summary.sizes[at] or (holds[at] and power):
                    found["size"] = size
                found["untested"] = proportion(replicates - counts[1], replicates)
                if assurance := summary.assurances[at]:
                    found["assurance"] = assurance
                yield block([plan.keys | keys], found)

    with np.errstate(invalid="ignore"):
        frame = _frame(blocks())
    return frame.assign(measure=words(names, frame["measure"])).astype({"replicates": "Int64"})


def outcomes(finished: Finished) -> pd.DataFrame:
    return _frame(
        (
            [plan.keys | model.analysis.keys],
            {"status": np.array(STATUSES), "count": counts},
        )
        for plan, summary in finished
        for model, counts in zip(plan.job.models, summary.statuses, strict=True)
    )


def histograms(finished: Finished) -> pd.DataFrame:
    frame = _frame(
        (_rows(plan), {"lower": own.edges[:, :-1], "upper": own.edges[:, 1:], "count": own.heights})
        for plan, own in finished
    )
    return frame[(frame["count"] > 0) | (frame["lower"] < frame["upper"])].reset_index(drop=True)


def estimates(finished: Finished) -> pd.DataFrame:
    has_own = any("shift" in summary.estimates for _, summary in finished)

    def block(plan: Plan, kept: Mapping[str, Any]) -> Block:
        rows, replicates = kept["estimate"].shape
        values = {"replicate": np.tile(np.arange(1, replicates + 1), rows)}
        for name in ("estimate", "se", "lower", "upper", "flag", "status"):
            values[name] = kept[name] if name in kept else np.full((rows, replicates), np.nan)
        if has_own:
            values["_truth"] = plan.job.truths[:, None] + kept.get("shift", np.zeros(replicates))
        if "interval" in kept:
            return _rows(plan), values | {"_method": kept["interval"]}
        method = 0 if plan.job.intervals == "none" else METHODS.index(plan.job.intervals)
        return _rows(plan), values | {"_method": np.where(np.isnan(values["lower"]), 0, method)}

    frame = _frame(block(plan, summary.estimates) for plan, summary in finished)
    frame[free_name("interval", frame)] = words(METHODS, frame.pop("_method"))
    if has_own:
        frame[free_name("truth", frame)] = frame.pop("_truth")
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


def described(plans: Sequence[Plan]) -> str:
    """For instance "Rates() in 4 scenarios"."""
    return f"{models_of(plans)} in {counted(len(plans), 'scenario')}"


def about_identification(plans: Sequence[Plan]) -> Iterator[str]:
    """Measured values that a fit to the expected counts cannot determine, and c-hat too.

    Statuses do not show this: noise tilts the ridge, so most replicates end on a bound or `ok`.
    """
    cases = [(plan, model.analysis) for plan in plans for model in plan.job.models]
    means = [plan.job.generator.means for plan, _ in cases]
    lost: dict[int, tuple[str, str]] = {}
    unscaled = False
    for same in alike((own.form, len(means[at])) for at, (_, own) in enumerate(cases)):
        together = pooled([cases[at][1] for at in same], [1] * len(same))
        fits = together.fit(np.array([means[at] for at in same]))
        unscaled |= any(np.isnan(fitted.dispersion.c_hat).any() for fitted in fits.fitted)
        for replicate, flags in enumerate(fits.field("flags").T):
            analysis, is_lost = cases[same[replicate]][1], flags == Flag.not_identified
            if labels := [row.label for row in compress(analysis.rows, is_lost)]:
                values = abridged(labels, 6)
                if analysis.name:
                    values += f" in model {analysis.name}"
                lost[same[replicate]] = values, analysis.model.advice(fits.unidentified(replicate))
    found: dict[tuple[str, str], list[str]] = {}
    for at in sorted(lost):
        found.setdefault(lost[at], []).append(str(cases[at][0].scenario.label))
    if unscaled:
        yield "Some fits have no degrees of freedom for c_hat, so their errors are not scaled."
    for (values, advice), scenarios in found.items():
        noun = "scenarios" if len(scenarios) > 1 else "scenario"
        where = f" of {noun} {abridged(scenarios, 5)}" if len(scenarios) < len(plans) else ""
        yield f"At the true values, the design{where} cannot determine {values}. {advice}"


def about_sizes(plans: Sequence[Plan], sizes: Sequence[Sequence[Measure | None]]) -> Iterator[str]:
    """The tests that reject a true null too often. `sizes` is by plan and test."""
    worst: dict[tuple[str, str], tuple[float, str]] = {}
    for plan, own in zip(plans, sizes, strict=True):
        tests = ((model, test) for model in plan.job.models for test in model.tests)
        for (model, test), size in zip(tests, own, strict=True):
            given, analysis = test.hypothesis, model.analysis
            name = given.name + (f" in model {analysis.name}" if analysis.name else "")
            if model.under_nulls and size is None:
                worst[name, "unknown"] = (
                    0,
                    (
                        f"The truth breaks the fitted model, and the real size of the test "
                        f"{name} was not found. Add a scenario in which its null holds."
                    ),
                )
            if size is None or not is_oversized(*size[:2], given.alpha):
                continue
            advice = "The fitted model differs from the truth: fit one that allows for that."
            if plan.truth.dispersion > 1 and not isinstance(analysis.settings.c_hat, str):
                advice = 'The counts are overdispersed: set c_hat = "auto".'
            elif not model.misspecified:
                advice = 'These data estimate c_hat poorly: try c_hat = "auto", or give a number.'
            where = f" in scenario {plan.scenario.label}" if len(plans) > 1 else ""
            text = (
                f"The test {name} has a real size of {size[0]:.3f}{where}, and not "
                f"{given.alpha:g}, so part of its power is false rejection. {advice}"
            )
            worst[name, advice] = max(worst.get((name, advice), (0, "")), (size[0], text))
    yield from (text for _, text in worst.values())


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
        return keyed([plan.keys | priced(plan) for plan in self._plans])

    @cached_property
    def truth(self) -> pd.DataFrame:
        """A row for each scenario and parameter: its true value, and where that came from."""
        records = [plan.keys | record for plan in self._plans for record in true_values(plan)]
        return with_values(records, ["truth", "source"])

    @property
    def _fitted_truth(self) -> dict[str, pd.DataFrame]:
        """The frame `truth`, if the study's file does not show those values itself."""
        return {"truth": self.truth} if any(plan.truth.origin for plan in self._plans) else {}

    def _truth_sections(self) -> list[str | pd.DataFrame]:
        """The true values, if [truth] changes what its fit gives."""
        if not any(p.truth.origin and (p.truth.values or p.truth.options) for p in self._plans):
            return []
        shown = self.truth[self.truth["source"] != "model"]
        return ["The truth:", shown.drop(columns=list(self._plans[0].scenario.varied))]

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
        return measures(self._finished, self.replicates)

    @cached_property
    def outcomes(self) -> pd.DataFrame:
        """A row for each scenario and status, with the count of fits."""
        return outcomes(self._finished)

    @cached_property
    def histograms(self) -> pd.DataFrame:
        """A row for each bin of each value's estimates. The outermost bins hold the far tails."""
        return histograms(self._finished)

    @property
    def _has_estimates(self) -> bool:
        return bool(self._finished[0][1].estimates)

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each value and replicate, if `simulate` was asked to keep them."""
        if not self._has_estimates:
            raise InputError("The estimates were not kept: call simulate with estimates=True.")
        return estimates(self._finished)

    def frames(self) -> dict[str, pd.DataFrame]:
        """Every frame by its name."""
        names = ["measures", "outcomes", "scenarios", "histograms"]
        if self._has_estimates:
            names.append("estimates")
        return {name: getattr(self, name) for name in names} | self._fitted_truth

    @property
    def _headline(self) -> str:
        drawn = f"{self.replicates:,} simulated replicates of each, with {seeds(self._plans)}"
        return f"{described(self._plans)}: {drawn}"

    def _count(self) -> str:
        counts = sum(summary.statuses.sum(axis=0) for _, summary in self._finished)
        return count_statuses(zip(STATUSES, counts, strict=True))  # type: ignore[arg-type]

    def _cautions(self) -> Iterator[str]:
        yield from self._unidentified
        yield from about_sizes(self._plans, [summary.sizes for _, summary in self._finished])
        if self._study._first_release and any(plan.job.intervals == "wald" for plan in self._plans):
            yield (
                "This folder was begun by jaxtag 1.0.0, and goes on with the Wald intervals and "
                'tests that it began with. For intervals = "auto", choose a new folder.'
            )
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
                'interval, and coverage describes the rest. intervals = "auto" gives one on a '
                "bound too."
            )
        yield from about_truth(self._plans)

    def warnings(self) -> list[str]:
        """A count of the statuses unless all are `ok`, and what qualifies the measures."""
        all_ok = not any(summary.statuses[:, 1:].any() for _, summary in self._finished)
        return [*self._cautions()] if all_ok else [self._count(), *self._cautions()]

    def _brief(self, *, roomy: bool = False) -> Brief:
        return brief_of_simulation(self, roomy)

    def _sections(self, limit: int | None = None) -> list[str | pd.DataFrame]:
        measures, varied = self.measures, list(self._plans[0].scenario.varied)
        power = measures[measures["measure"] == "power"].drop(columns=["measure", "replicates"])
        power = power.rename(columns={"value": "power"})
        for name in ("size", "assurance"):
            if len(own := measures[measures["measure"] == name]):
                keys = keys_before(own, "measure")
                power = power.merge(own[keys].assign(**{name: own["value"]}), how="left", on=keys)
        outcomes = side_by_side(self.outcomes, "status", "count", STATUSES)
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
            side_by_side(measures, "measure", "value", shown).drop(columns=varied),
            power.drop(columns=varied),
            *self._truth_sections(),
            "\n".join(self._cautions()),
            self._count(),
        ]
