"""The sentences of the methods paragraph that say how a study was set up."""

from collections.abc import Iterator, Mapping
from typing import Any

from jaxtag.inference.summary.assumptions import stated
from jaxtag.models.base import Model
from jaxtag.report.page.prose import MAX_LISTED, amount, clause, clauses, noun, series
from jaxtag.studies.analyse.hypotheses import Hypothesis
from jaxtag.studies.design import Design
from jaxtag.studies.result import Simulation
from jaxtag.studies.search.phrases import WHOSE
from jaxtag.tables.brief import listed

Studied = Simulation | Design


def _shared(result: Studied, section: str, settings: Any = None) -> dict[str, Any]:
    """The settings of one section that no scenario varies."""
    given = dict((getattr(result.study, section) if settings is None else settings) or {})
    if isinstance(kind := given.pop("kind", None), Model):
        given = stated(kind) | given
    varied = result._plans[0].scenario.varied
    return {name: value for name, value in given.items() if f"{section}.{name}" not in varied}


def _models(result: Studied) -> Iterator[str]:
    if said := clauses(_shared(result, "model")):
        yield f"In the fitted model, {series(said)}."
    for name, own in (result.study.models or {}).items():
        said = clauses(_shared(result, f"models.{name}", own))
        kind = own.get("kind")
        said[:0] = [f"the model was the {getattr(kind, 'kind', kind)} one"] if kind else []
        yield f'In the variant "{name}", {series(said) or "nothing was changed"}.'


def _design(result: Studied) -> Iterator[str]:
    design = _shared(result, "design")
    if (observed := design.pop("observed", None)) is not None:
        source = amount(observed)
        yield f"The design continued the programme in {source}, whose returns were held fixed."
    if said := clauses(design, "design"):
        yield f"In the design, {series(said)}."


def _truth(result: Studied) -> Iterator[str]:
    truth = _shared(result, "truth")
    is_uncertain, source = truth.pop("uncertainty", False), truth.pop("fit", None)
    said = series(clauses(truth))
    if source is not None:
        changes = f", in which {said}" if said else ""
        yield f"The true values came from a fit to {amount(source)}{changes}."
    elif said:
        yield f"We took it as true that {said}."
    if is_uncertain and (isinstance(result, Simulation) or result._found):
        yield "Each replicate drew its own true values from the uncertainty of that fit."


def _subject(path: str) -> str:
    """For instance "the true natural mortality (M)", from truth.M."""
    section, _, name = path.partition(".")
    if section in ("models", "tests"):
        owner, _, name = name.partition(".")
        return f'{noun(name, section)} of "{owner}"'
    words = noun(name, section) if name else noun(section, "")
    if section == "costs":
        return f"the price of {words}"
    which = WHOSE.get(section)
    is_plain = not which or words.startswith(("whether", "each"))
    return words if is_plain else f"the {which} {words.removeprefix('the ')}"


def _within(section: Any, name: str) -> Any:
    if not name:
        return section
    return section.get(name) if isinstance(section, Mapping) else None


def _scenarios(result: Studied) -> Iterator[str]:
    if len(result._plans) == 1:
        return
    study, parts = result.study, []
    for path, values in (study.vary or {}).items():
        parts.append(f"{_subject(path)} ({amount(list(values))})")
    named = study.scenarios or ()
    changed = dict.fromkeys(path for own in named for path in own if path != "name")
    parts += [_subject(path) for path in changed]
    yield f"The {len(result._plans):,} scenarios differed in {series(parts) or 'name only'}."
    for own in named if len(named) <= MAX_LISTED else ():
        said = []
        for path in changed:
            section, _, name = path.partition(".")
            # A scenario that does not change a setting has the study's own.
            usual = getattr(study, section, None) if path not in (study.vary or {}) else None
            if (value := own.get(path, _within(usual, name))) is None:
                continue
            if section in ("model", "design", "truth") and name:
                said.append(
                    clause(name, value, section).replace(noun(name, section), _subject(path))
                )
            else:
                said.append(f"{_subject(path)} was {amount(value)}")
        if said:
            yield f'In those called "{own["name"]}", {series(said)}.'


def _test(test: Hypothesis) -> str:
    level = f"at the {100 * test.alpha:g}% level"
    if not test.parameter:
        simpler = series(clauses(test.null))
        return f"a likelihood-ratio test, {level}, against a model in which {simpler}"
    side = {"both": "differed from", "less": "was below", "greater": "was above"}[test.side]
    method = test.method.replace("wald", "Wald")
    return f"a {method} test, {level}, of whether {test.parameter} {side} {test.null:g}"


def _tests(result: Studied) -> Iterator[str]:
    derive = _shared(result, "derive")
    if derive and all(isinstance(own, str) for own in derive.values()):
        derived = [f"{name} as {own}" for name, own in derive.items()]
        yield f"We defined {series(derived)}."
    found = [
        {test.hypothesis.name: _test(test.hypothesis) for own in models for test in own.tests}
        for models in (plan.job.models for plan in result._plans)
    ]
    for name, text in list(found[0].items())[:MAX_LISTED]:
        first = "" if all(own.get(name) == text for own in found) else ", in the first scenario,"
        yield f'The test "{name}"{first} was {text}.'


def setting_of_study(result: Studied) -> Iterator[str]:
    for part in (_models, _design, _truth, _scenarios, _tests):
        yield from part(result)


def search(design: Design) -> Iterator[str]:
    request = design._found[0].search.request
    ranges = [
        f"{_subject(own.name)} from {own.low:,.10g} to {own.high:,.10g}" for own in request.ranges
    ]
    goals = []
    for goal in request.goals:
        name = f'the test "{goal.name}"' if goal.measure == "power" else goal.name
        best = f"the best {goal.noun.removeprefix('a ')}"
        goals.append(
            f"{best if goal.target is None else f'{goal.noun} of {goal.target:g}'} for {name}"
        )
    aim = "the cheapest design" if request.goals[0].target is not None else "the design"
    budget = "" if request.budget is None else f", within a budget of {request.budget:,.0f}"
    yield f"We sought {aim} that gave {listed(goals)}{budget}, by varying {listed(ranges)}."
    if len(design._found) > 1:
        yield "That was the first scenario's search."
    prices = _shared(design, "costs").items()
    if each := [f"{amount(price)} for {noun(name, 'costs')}" for name, price in prices]:
        yield f"The prices were {listed(each)}."
