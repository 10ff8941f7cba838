"""`jaxtag compare KIND FILE --model ... --model ...`."""

import re
from typing import Annotated, Any

from cyclopts import Parameter

from jaxtag.cli.fit import FitOptions
from jaxtag.cli.output import Output
from jaxtag.cli.parsing import add_kinds, new_app
from jaxtag.cli.reading import File, ReadOptions
from jaxtag.errors import InputError
from jaxtag.models.base import Model, build, options_of
from jaxtag.models.registry import KINDS, model_class


def _example(model: type[Model]) -> str:
    return f"jaxtag compare {model.kind} {model.compared}"


app = new_app(
    "compare",
    "Rank, test and average several models of one table.\n\n"
    f"Example:\n\n  {_example(model_class('rates'))}",
)


def _own_options(text: str) -> dict[str, str]:
    """The options in text such as ``F=~ year + group M=constant``."""
    # A comma also separates options, unless it is within a value such as gillnet=1,trawl=2.5.
    known = {"kind", *(name for kind in KINDS for name in options_of(model_class(kind)))}
    spaced = re.sub(
        r"[,;]\s*([\w-]+)=",
        lambda match: (
            f" {match[1]}=" if match[1].replace("-", "_") in known else re.sub(r"\s", "", match[0])
        ),
        text.strip(),
    )
    stray, *pieces = re.split(r"(?:^|\s)([A-Za-z][\w-]*)=", spaced)
    if stray or not pieces:
        raise InputError(f"Write --model {text!r} as options, such as --model 'F=year M=constant'.")
    return {n.replace("-", "_"): v.strip() for n, v in zip(pieces[::2], pieces[1::2], strict=True)}


def _model(kind: type[Model], shared: dict[str, Any], text: str, reading: ReadOptions) -> Model:
    own = _own_options(text)
    if "kind" in own:
        kind = model_class(own.pop("kind"))
        shared = {name: value for name, value in shared.items() if name in options_of(kind)}
    return build(kind, shared | reading.with_tables(kind, own))


def compare(
    kind: type[Model],
    options: dict[str, Any],
    file: File,
    /,
    *,
    model: Annotated[
        list[str],
        Parameter(
            help="One model's own options, as in 'F=year M=constant' or 'kind=brownie'. Give two "
            "or more. The model options below hold for all of them.",
            metavar="OPTIONS",
        ),
    ],
    fitting: FitOptions = FitOptions(),
    reading: ReadOptions = ReadOptions(),
    output: Output = Output(),
) -> None:
    from jaxtag.inference.comparing import comparison
    from jaxtag.inference.fit import fit

    if len(set(model)) < 2:
        raise InputError("Give --model twice or more, with different options.")
    shared = reading.with_tables(kind, options)
    models = {text: _model(kind, shared, text, reading) for text in model}
    table = reading.read(kind, file)
    fits = {name: fit(each, table, **fitting.arguments()) for name, each in models.items()}
    named = [str(value) for own in (options, *map(_own_options, model)) for value in own.values()]
    output.deliver(comparison.compare(fits), "models", [file, *named])


add_kinds(app, compare, _example)
