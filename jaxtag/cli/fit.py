"""`jaxtag fit KIND FILE`."""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from jaxtag.cli.output import Output
from jaxtag.cli.parsing import add_kinds, new_app, pairs
from jaxtag.cli.reading import File, ReadOptions
from jaxtag.models.base import Model, build

if TYPE_CHECKING:
    from jaxtag.inference.fit import Fit

EXAMPLE = "Example:\n\n  jaxtag fit single-release example:cod --M 0.2"
app = new_app("fit", f"Fit a model to every data set in a table.\n\n{EXAMPLE}")

By = Annotated[
    list[str] | None,
    Parameter(help="A column whose values are fitted apart.", metavar="COLUMN"),
]
Derive = Annotated[
    list[str] | None,
    Parameter(help="A further value, as in 'ratio=F[1962]/F[1960]'.", metavar="NAME=EXPRESSION"),
]
Level = Annotated[float, Parameter(help="The intervals' coverage.")]
Threads = Annotated[int | None, Parameter(help="By default, one for each core.")]


def derived(entries: list[str] | None) -> dict[str, str]:
    return pairs(entries, "--derive", "'ratio=F[1962]/F[1960]'")


def list_unused(result: "Fit", output: Output) -> None:
    """A summary names the columns that were not used. Beside other formats, standard error does."""
    from jaxtag.tables.usage import columns_used

    if output.format != "table" and "" in (uses := result._uses).values():
        print(f"jaxtag: {columns_used(result._table.source, uses)}", file=sys.stderr)
    for line in result._unused_elsewhere if output.format != "table" else ():
        print(f"jaxtag: {line}", file=sys.stderr)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The options of `jt.fit` that `jaxtag compare` takes too."""

    by: By = None
    derive: Derive = None
    intervals: Annotated[
        Literal["auto", "wald", "profile", "bootstrap"],
        Parameter(
            help="How to make the intervals. auto is Wald where that is sound, and else profile."
        ),
    ] = "auto"
    level: Level = 0.95
    c_hat: Annotated[
        str | None,
        Parameter(
            help="Overdispersion: auto, a number, pearson, deviance, fletcher or bootstrap.",
            metavar="VALUE",
        ),
    ] = None
    solver: Annotated[Literal["newton", "bfgs"], Parameter(help="bfgs is a second opinion.")] = (
        "newton"
    )
    replicates: Annotated[int, Parameter(help="Bootstrap replicates.")] = 1000
    seed: Annotated[int, Parameter(help="The bootstrap's seed.")] = 0
    threads: Threads = None

    def arguments(self) -> dict[str, Any]:
        return vars(self) | {"derive": derived(self.derive)}


def _values(text: str) -> list[str]:
    """Split at commas, or at semicolons where the values hold commas of their own."""
    return [value.strip() for value in text.split(";" if ";" in text else ",") if value.strip()]


def fit(
    kind: type[Model],
    options: dict[str, Any],
    file: File,
    /,
    *,
    vary: Annotated[
        list[str] | None,
        Parameter(
            help="Refit at each value of an option: M=0.1,0.2 or 'timing=start;season:0.5,1'.",
            metavar="OPTION=VALUES",
        ),
    ] = None,
    profile: Annotated[
        list[str] | None,
        Parameter(help="Add this parameter's profile curve to the frames.", metavar="PARAMETER"),
    ] = None,
    fitting: FitOptions = FitOptions(),
    reading: ReadOptions = ReadOptions(),
    output: Output = Output(),
) -> None:
    from jaxtag.inference import fit as inference

    varied = pairs(vary, "--vary", "M=0.1,0.2")
    result = inference.fit(
        build(kind, reading.with_tables(kind, options)),
        reading.read(kind, file),
        vary={name.replace("-", "_"): _values(text) for name, text in varied.items()},
        **fitting.arguments(),
    )
    if profile:
        import pandas as pd

        result.details["profile"] = pd.concat(map(result.profile, profile), ignore_index=True)
    output.deliver(result, "estimates", [file, *map(str, options.values())])
    list_unused(result, output)


add_kinds(app, fit, lambda model: f"jaxtag fit {model.kind} {model.example}")
