"""Check a scenario, and make its plan: a data generator, and the models to fit with their tests."""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import isclose
from typing import Any

import numpy as np

from jaxtag.engine.goodness import REPRODUCED
from jaxtag.engine.problem import RANGES, Floats, Problem, is_ours
from jaxtag.errors import SHOWN_ERRORS, InputError, suggest
from jaxtag.inference.expressions import with_derived
from jaxtag.inference.labels import is_coefficients, rows_of, shown
from jaxtag.inference.likelihood_ratio import random_terms
from jaxtag.inference.priors import with_priors, without_priors
from jaxtag.inference.progress import progress_bar
from jaxtag.inference.settings import Settings, c_hat_for
from jaxtag.models.base import OVERDISPERSED, Model, shared_option
from jaxtag.studies.analyse.analysis import Analysis, analysis_of
from jaxtag.studies.analyse.hypotheses import Hypothesis, ModelTest, Test, ValueTest, hypothesis
from jaxtag.studies.generate.design_table import as_read_by, problems_for
from jaxtag.studies.generate.generator import DataGenerator, generator_of, with_usable
from jaxtag.studies.generate.other_truths import UncertainGenerator
from jaxtag.studies.generate.truth import FitCache, Truth, once, truth_of
from jaxtag.studies.spec.digest import digest
from jaxtag.studies.spec.scenarios import Scenario


@dataclass(frozen=True, eq=False)
class EstimationModel:
    """An analysis, with the true value of each of its rows, and its tests."""

    analysis: Analysis
    truths: Floats
    tests: Sequence[Test]
    nulls_hold: Sequence[bool]
    #: Where the truth breaks the model, each test's data under its null, if those can be drawn.
    under_nulls: Sequence[DataGenerator | None] = ()
    misspecified: bool = False  # whether it is wrong in more than its variance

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

    generator: DataGenerator
    models: Sequence[EstimationModel]
    intervals: str
    centres: Floats  # points near the estimates, about which pieces take their sums
    uncertain: UncertainGenerator | None = None  # for assurance
    cv_targets: Floats | None = None  # by row, with NaN where a search has none

    @property
    def truths(self) -> Floats:
        return np.concatenate([model.truths for model in self.models])

    @property
    def form(self) -> Hashable:
        """What jobs must have in common for their replicates to be fitted together."""
        models = [(own.analysis.form, *(test.form for test in own.tests)) for own in self.models]
        return self.intervals, len(self.generator.means), *models

    def guided(self) -> "Job":
        means = self.generator.means
        models = [replace(own, analysis=own.analysis.guided(means)) for own in self.models]
        return replace(self, models=models)

    @cached_property
    def _own_places(self) -> Floats:
        rows = (row for model in self.models for row in model.analysis.rows)
        return np.array([self.generator.random.value(row) for row in rows])

    def shifts(self, start: int, stop: int) -> Floats | None:
        """By row and replicate: how far new random effects move the truth, if there are any."""
        if not self.generator.random.entries:
            return None
        own = np.flatnonzero(~np.isnan(self._own_places))
        truths = self.generator.own_truths(start, stop).T[self._own_places[own].astype(int)]
        shifts = np.zeros((len(self._own_places), stop - start))
        shifts[own] = truths - self.truths[own, None]
        return shifts

    @property
    def row_keys(self) -> list[dict[str, Any]]:
        return [keys for model in self.models for keys in model.row_keys()]

    @property
    def test_keys(self) -> list[dict[str, Any]]:
        return [keys for model in self.models for keys in model.test_keys()]


@dataclass(frozen=True, eq=False)
class Plan:
    scenario: Scenario
    truth: Truth
    job: Job

    @property
    def keys(self) -> dict[str, Any]:
        return {"scenario": self.scenario.label, **self.scenario.varied}


MAX_ROWS = 20_000
MAX_VALUES = 200_000
# Checking this many scenarios takes long enough to deserve a progress bar.
MANY = 200
RESERVED = "scenario model test parameter measure value mcse replicates replicate count".split()


def _problems(model: Model, truth: Truth, scenario: Scenario) -> list[Problem]:
    if is_ours(model) and digest(model) == digest(truth.model):
        problems = truth.structures
    else:
        table = as_read_by(model, truth.design.table, truth.model)
        problems = problems_for(model, table, scenario["by"])
    return with_priors(problems, shared_option(model, "priors"))


def _usable(model: Model, truth: Truth, scenario: Scenario, fits: FitCache) -> list[Problem]:
    """The model's problems with the study's derived values, which a grid of truths needs once."""
    derive = derived_values(scenario)

    def build() -> list[Problem]:
        return [with_usable(problem, derive) for problem in _problems(model, truth, scenario)]

    # A digest may not tell a user's models or functions apart.
    if not is_ours(model) or not all(isinstance(text, str) for text in derive.values()):
        return build()
    return once(fits, (truth.design, digest([model, list(derive.items())])), build)


def _usual(problem: Problem, scenario: Scenario) -> list[str]:
    """What is measured unless the study chooses: the parameters, and their other forms."""
    if isinstance(scenario["parameters"], tuple):
        return list(scenario["parameters"])
    every = scenario["parameters"] == "all"
    usual = (q for q in problem.quantities if not is_coefficients(q))
    return [q.name for q in usual if every or getattr(q, "via", True)]


def unpenalised(analysis: Analysis) -> Analysis:
    """Without its priors, which pull the fit off counts that the model could reproduce."""
    shares = [share._replace(batch=without_priors(share.batch)) for share in analysis.shares]
    return replace(analysis, shares=shares)


def _reproduces(analysis: Analysis, generator: DataGenerator) -> Floats | None:
    """The analysis's values, if it can fit the expected counts exactly."""
    fits = unpenalised(analysis).fit(generator.means[None])
    for fitted in fits.fitted:
        if not (fitted.solution.answered & (fitted.discrepancy.deviance < REPRODUCED)).all():
            return None
    return np.asarray(fits.field("values")[:, 0])


def _truths(analysis: Analysis, generator: DataGenerator) -> Floats:
    truths = np.array([generator.known.value(row) for row in analysis.rows], dtype=float)
    # A value that the truth does not name, such as Brownie's f, may still follow from it.
    unnamed = np.array(
        [row.name not in generator.known.entries for row in analysis.rows], dtype=bool
    )
    # Under random effects it would differ in each replicate, and the expected counts give only one.
    if (
        unnamed.any()
        and not generator.random.entries
        and (implied := _reproduces(analysis, generator)) is not None
    ):
        truths[unnamed] = implied[unnamed]
    # A true coefficient of 0 comes back from the levels with their rounding error.
    rounded = np.array([is_coefficients(row.quantity) for row in analysis.rows], dtype=bool)
    return np.where(rounded & (np.abs(truths) < 1e-12), 0.0, truths)


def _cells_used(analysis: Analysis) -> list[int]:
    cells = np.concatenate([share.cells.ravel() for share in analysis.shares])
    return sorted(cells[cells >= 0].tolist())


def _simpler(
    given: Hypothesis,
    analysis: Analysis,
    truth: Truth,
    scenario: Scenario,
    generator: DataGenerator,
) -> Analysis:
    model = scenario.model({"kind": analysis.model, **given.null})
    null = analysis_of("", model, _problems(model, truth, scenario), generator, (), Settings())
    if _cells_used(null) != _cells_used(analysis):
        raise InputError(f"The null of tests.{given.name} must use the same counts as the model.")
    return null


def _free(analysis: Analysis) -> int:
    batches = (share.batch for share in analysis.shares)
    return sum(int((batch.field(".lower") < batch.field(".upper")).sum()) for batch in batches)


def _method(given: Hypothesis, scenario: Scenario) -> str:
    """A Wald test gives way to the likelihood ratio where an interval would, unless told not to."""
    is_plain = scenario["intervals"] == "wald" or scenario["_first_release"]
    return "auto" if given.method == "wald" and not is_plain else given.method


def is_dispersed(model: Model) -> bool:
    return shared_option(model, "family") in OVERDISPERSED


def _varying(truth: Truth) -> set[tuple[str, str]]:
    """The truth's random terms whose standard deviation is not 0."""
    return {
        (own.name, term.name)
        for problem in truth.problems
        for own in problem.parameters
        if own.random
        for sd in problem.parameters
        if sd.name == f"sd_{own.name}"
        for term, value in zip(own.random.terms, np.ravel(np.asarray(sd.fixed)), strict=True)
        if value > 0
    }


def _one_sided(given: Hypothesis, analysis: Analysis, row: int) -> Hypothesis:
    """A standard deviation can differ from 0 on one side only, which then gets the whole level."""
    effects = analysis.shares[analysis.places[row].share].batch.layout.effects
    is_deviation = effects and analysis.rows[row].name in (term.sd for term in effects.terms)
    if is_deviation and given.null == 0 and given.side == "both":
        return replace(given, side="greater")
    return given


def _estimation_model(
    analysis: Analysis,
    hypotheses: Sequence[Hypothesis],
    truth: Truth,
    scenario: Scenario,
    generator: DataGenerator,
) -> EstimationModel:
    truths = _truths(analysis, generator)
    tests: list[Test] = []
    holds = []
    for given in hypotheses:
        if given.parameter:
            for at, row in enumerate(analysis.rows):
                if row.is_called(given.parameter):
                    given.check_null(*RANGES[row.quantity.scale])
                    tests.append(
                        ValueTest(_one_sided(given, analysis, at), at, _method(given, scenario))
                    )
                    is_steady = not _varying(truth) or np.isnan(generator.random.value(row))
                    holds.append(
                        is_steady and isclose(truths[at], given.null, rel_tol=1e-9, abs_tol=1e-12)
                    )
        elif len(scenario["models"]) < 2 or all(hasattr(analysis.model, n) for n in given.null):
            null = _simpler(given, analysis, truth, scenario, generator)
            if _free(null) < _free(analysis):
                tests.append(ModelTest(given, null))
                # A true dispersion or random effect does not show in the expected counts.
                models = truth.model, analysis.model, null.model
                lost = [*map(is_dispersed, models)] == [True, True, False]
                lost |= not _varying(truth) <= random_terms(share.batch for share in null.shares)
                holds.append(not lost and _reproduces(null, generator) is not None)
    return EstimationModel(analysis, truths, tests, holds)


def _unmet(
    scenario: Scenario,
    models: Sequence[EstimationModel],
    problems: Sequence[Problem],
    hypotheses: Sequence[Hypothesis],
) -> Iterator[str]:
    """What the study asks for, and none of its models can give."""
    rows = [row for model in models for row in model.analysis.rows]
    asked = list(scenario["parameters"]) if isinstance(scenario["parameters"], tuple) else []
    asked += [given.parameter for given in hypotheses if given.parameter]
    for text in (t for t in asked if not any(r.is_called(t) for r in rows)):
        every = (r for p in problems for q in p.quantities if shown(q).any() for r in rows_of(p, q))
        known = dict.fromkeys(r.label if "[" in text else r.name for r in every if not r.is_fixed)
        yield f"No model of the study estimates {text!r}. {suggest(text, known)}"
    tested = {test.hypothesis.name for model in models for test in model.tests}
    for given in (h for h in hypotheses if not h.parameter and h.name not in tested):
        yield f"The null of tests.{given.name} must have fewer parameters than the model."
    if not rows and not asked:
        yield "The model estimates nothing, so there is nothing to measure."
    if len(rows) > MAX_ROWS:
        yield f"The study measures over {MAX_ROWS:,} values: choose some with `parameters`."
    for name in {name for row in rows for name in row.keys} & {*RESERVED, *scenario.varied}:
        yield f"The results have a column {name!r} of their own: rename yours."


def derived_values(scenario: Scenario) -> dict[str, Any]:
    """The study's own values, and the expressions that it tests under their own text."""
    hypotheses = (hypothesis(name, given) for name, given in scenario["tests"].items())
    return {
        **scenario["derive"],
        **{h.parameter: h.parameter for h in hypotheses if h.is_expression},
    }


def _centres(models: Sequence[EstimationModel]) -> Floats:
    """The truths, rounded so that machines nearly always agree. A folder keeps its own."""
    truths = (truth for model in models for truth in model.truths)
    return np.array([float(f"{truth:.4g}") if abs(truth) < 1e30 else 0.0 for truth in truths])


def _settings(model: Model, scenario: Scenario) -> Settings:
    """What `fit` would be given."""
    return Settings(
        intervals=scenario["intervals"].replace("none", "wald"),
        level=scenario["level"],
        replicates=scenario["bootstrap_replicates"],
        seed=scenario["seed"],
        c_hat=c_hat_for(model, scenario["c_hat"], scenario["intervals"]),
        c_hat_block=model.c_hat_block,
    )


def _truth(scenario: Scenario, fits: FitCache) -> Truth:
    """The scenario's truth. Messages name a dispersion as it is reported, not as it is solved."""
    try:
        return truth_of(scenario, fits)
    except InputError as error:
        missing = r"truth\.1/(\w+) is missing.*"
        advice = r"truth.\1 is missing. Give it, or a truth.family without overdispersion."
        raise InputError(re.sub(missing, advice, line) for line in error.problems) from None


def plan_of(scenario: Scenario, fits: FitCache) -> Plan:
    hypotheses = [hypothesis(name, given) for name, given in scenario["tests"].items()]
    derive = derived_values(scenario)
    candidates = {name: scenario.model(spec) for name, spec in scenario.specs().items()}
    truth = _truth(scenario, fits)
    built = {name: _usable(model, truth, scenario, fits) for name, model in candidates.items()}
    problems = [problem for own in built.values() for problem in own]
    bound = {formula.name for problem in problems for formula in problem.formulas}
    with_derived(problems[0], {name: derive[name] for name in derive if name not in bound})

    generator = generator_of(truth, derive, scenario["seed"], fits)
    models = []
    for name, model in candidates.items():
        wanted = [text for problem in built[name] for text in _usual(problem, scenario)]
        wanted += [*derive, *(given.parameter for given in hypotheses if given.parameter)]
        wanted, settings = [*dict.fromkeys(wanted)], _settings(model, scenario)
        layouts = (sampler.batch.layout.counts for sampler in generator.samplers)
        key = truth.design, *layouts, *built[name], name, *wanted, repr(settings)
        make = partial(analysis_of, name, model, built[name], generator, wanted, settings)
        analysis = once(fits, key, make)
        models.append(_estimation_model(analysis, hypotheses, truth, scenario, generator))
    if unmet := list(_unmet(scenario, models, problems, hypotheses)):
        raise InputError(unmet)
    job = Job(generator, models, scenario["intervals"], _centres(models))
    return Plan(scenario, truth, job)


def _novel(scenarios: Sequence[Scenario]) -> list[int]:
    """The positions of the scenarios that are the first to have some value of a setting."""
    firsts: dict[Any, int] = {}
    for position, scenario in reversed(list(enumerate(scenarios))):
        firsts |= dict.fromkeys([None, *scenario.varied.items()], position)
    return sorted(set(firsts.values()))


def plans_of(
    scenarios: Sequence[Scenario], fits: FitCache | None = None, progress: bool | None = False
) -> list[Plan]:
    """Every scenario's plan. A wrong value is met early, without a walk through the whole grid."""
    fits, novel = {} if fits is None else fits, _novel(scenarios)
    plans: dict[int, Plan] = {}
    wrong: dict[str, list[Scenario]] = {}
    tried = 0
    bar = progress if len(scenarios) >= MANY else False
    with progress_bar(len(scenarios), 0, bar, "scenarios checked") as advance:
        for position in dict.fromkeys([*novel, *range(len(scenarios))]):
            if wrong and (tried >= len(novel) or tried - len(plans) >= SHOWN_ERRORS):
                break
            tried += 1
            try:
                plans[position] = plan = plan_of(scenarios[position], fits)
            except InputError as error:
                for message in error.problems:
                    wrong.setdefault(message, []).append(scenarios[position])
                continue
            if (values := len(plan.job.truths) * len(scenarios)) > MAX_VALUES:
                raise InputError(
                    f"The study would measure {values:,} values, and the limit is {MAX_VALUES:,}. "
                    "Use fewer scenarios, or choose fewer values with `parameters`."
                )
            advance(1)
    if wrong:
        raise InputError(
            message if len(where) == tried else f"Scenario {where[0].label}: {message}"
            for message, where in wrong.items()
        )
    return [plans[position] for position in sorted(plans)]
