"""What a release made public must stay. Add lines to promised.txt, and never take one away."""

import inspect
import re
from pathlib import Path

import pytest

import jaxtag as jt
from jaxtag.models.registry import KINDS

HERE = Path(__file__).parent
PROMISED = (HERE / "promised.txt").read_text("utf-8").splitlines()
API = (HERE.parents[1] / "docs/api.md").read_text("utf-8")
MADE_BY_US = {
    "Fit",
    "Posterior",
    "Draws",
    "Comparison",
    "Simulation",
    "Design",
    "Tabulation",
    "InputError",
}


def arguments(name, function):
    """Each argument with its default, and with its place if it has one."""
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        default = f" = {p.default!r}" * isinstance(p.default, str | float | int | tuple)
        if not p.name.startswith("_") and p.name != "self":
            yield f"python {name}({f'{place}: ' * (p.kind != p.KEYWORD_ONLY)}{p.name}{default})"


def in_python():
    for name in jt.__all__:
        public = getattr(jt, name)
        yield f"python {name}"
        if name not in MADE_BY_US:
            yield from arguments(name, public)
        for member in [*dir(public), *getattr(public, "__dataclass_fields__", ())]:
            if inspect.isclass(public) and not member.startswith("_"):
                yield f"python {name}.{member}"
                if inspect.isroutine(method := getattr(public, member, None)):
                    if not inspect.isbuiltin(method) and not inspect.ismethoddescriptor(method):
                        yield from arguments(f"{name}.{member}", method)


def on_the_command_line(cli):
    commands = [[command] for command in ("simulate", "design", "tabulate", "example")]
    for words in commands + [
        [command, kind] for command in ("fit", "compare", "sample") for kind in KINDS
    ]:
        for flag in re.findall(r"^│ [* ]*(--(?!help)\S+)", cli(*words, "--help").out, re.MULTILINE):
            yield f"flag {' '.join(words)} {flag}"


def in_frames():
    trout = jt.example("lake-trout-3-years")
    fit = jt.fit(jt.Rates(reporting=0.18), trout)
    study = jt.Study.load(HERE / "promised.toml")
    results = [
        fit,
        jt.fit(jt.Rates(F="~ Year", reporting=0.18), trout),
        jt.fit(jt.SingleRelease(), jt.example("cod")),
        jt.compare(fit, jt.fit(jt.Rates(reporting=0.18, M=0.2), trout)),
        jt.design(study),
    ]
    results.append(results[-1].simulation)
    for result in results:
        for name, frame in result.frames().items():
            yield from (f"column {type(result).__name__}.{name} {column}" for column in frame)
    years = "~ (1 | year) + (1 | cohort)"
    penalised = jt.fit(
        jt.Brownie(S="constant", f=years), trout, priors={"S": "beta(2, 2)"}, intervals="wald"
    )
    for name in ("estimates", "statistics"):
        yield from (f"column Fit.{name} {column}" for column in getattr(penalised, name))
    for name, frame in (
        jt.sample(jt.Holding(), "example:placentia-holding", draws=100).frames().items()
    ):
        yield from (f"column Posterior.{name} {column}" for column in frame)
    yield from (f"column Fit.profile {column}" for column in fit.profile("M", points=3))


def broken(kind, found):
    promised = {line for line in PROMISED if line.startswith(kind)}
    assert promised
    return sorted(promised - set(found))


def test_python_names_and_arguments_stay():
    assert broken("python", in_python()) == []


def test_flags_stay(cli):
    assert broken("flag", on_the_command_line(cli)) == []


@pytest.mark.slow
def test_columns_stay():
    assert broken("column", in_frames()) == []


def test_every_export_is_promised_and_documented():
    for name in jt.__all__:
        assert f"python {name}" in PROMISED
        assert re.search(rf"`{name}[`(]", API), name


@pytest.mark.parametrize("name", [n for n in jt.__all__ if n.islower()])
def test_the_api_page_lists_each_functions_arguments(name):
    listed = re.search(rf"`{name}\((.*?)\)`", API)[1]
    assert re.findall(r"\w+", listed) == list(inspect.signature(getattr(jt, name)).parameters)
