"""Build cyclopts commands, with a model's options read from the model itself."""

import inspect
import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import MISSING
from typing import Annotated, Any

from cyclopts import App, CycloptsError, Group, Parameter

from jaxtag.errors import InputError
from jaxtag.models.base import SHARED_OPTIONS, Model, options_of
from jaxtag.models.options import holds_table, switch
from jaxtag.models.registry import KINDS, model_class, unknown_kind

MODEL_GROUP = Group("Model options", sort_key=1)
OPTIONS_GROUP = Group("Options", sort_key=2)
# The one model option that is given once for each entry.
PRIOR = Parameter(name="--prior", metavar="NAME=PRIOR")

#: The command being run, as a line that repeats it.
command_line: ContextVar[str] = ContextVar("command_line")


def _help(text: str) -> dict[str, Any]:
    """Split help into its description and its example.

    Left whole, cyclopts would drop the example as a docstring section, and keep the line breaks.
    """
    about, found, example = text.partition("\n\nExample")
    paragraphs = (" ".join(paragraph.split()) for paragraph in about.split("\n\n"))
    return {"help": "\n\n".join(paragraphs), "help_epilogue": found.strip() + example}


def new_app(name: str, help: str) -> App:
    app = App(
        name=f"jaxtag {name}",
        **_help(inspect.cleandoc(help)),
        help_format="plaintext",
        version_flags=[],
        result_action="return_value",
        group_parameters=OPTIONS_GROUP,
        default_parameter=Parameter(negative=()),
    )
    # Otherwise it is listed among the kinds of model, or alone under the heading Commands.
    app["--help"].show = False
    return app


def run(app: App, arguments: Sequence[str]) -> None:
    command_line.set(shlex.join(["jaxtag", *arguments]))
    try:
        without_arguments = [] if arguments[0] == "example" else ["--help"]
        app(arguments[1:] or without_arguments, exit_on_error=False, print_error=False)
    except CycloptsError as error:
        raise InputError(_usage_error(str(error), app, arguments)) from None


def _two_tables(arguments: Sequence[str]) -> str:
    books = (
        re.match(r"[^-].*?\.(xls[xmb]?|ods)(?=#|$)", word, re.IGNORECASE) for word in arguments
    )
    book = next((found[0] for found in books if found), "book.xlsx")
    return (
        "tabulate needs the kind of model and two tables: the releases, and then the recaptures. "
        f'For two sheets of one workbook, put each sheet\'s name after #, as in "{book}#Releases" '
        f'"{book}#Recaptures". If one table holds both dates, give it twice.'
    )


def _usage_error(message: str, app: App, arguments: Sequence[str]) -> str:
    """cyclopts' message, with the help page that lists the options."""
    kind = [word for word in arguments[1:2] if word in KINDS and word in app]
    # cyclopts' suggestions heed case, so for --m it would offer --q and not --M.
    if kind and (typed := re.match(r"Unknown option: \"?(--[\w-]+)", message)):
        flags = {flag(name).lower(): flag(name) for name in options_of(model_class(kind[0]))}
        if meant := flags.get(typed[1].lower()):
            message = f"Unknown option: {typed[1]}. Did you mean {meant}?"
    if arguments[0] == "tabulate" and "RECAPTURES requires" in message:
        message = _two_tables(arguments)
    return f"{message} See `{shlex.join(['jaxtag', arguments[0], *kind])} --help`."


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _model_parameters(model: type[Model]) -> list[inspect.Parameter]:
    own = list(vars(model).get("__annotations__", {}))
    options = sorted(
        options_of(model).values(), key=lambda o: (o.name in SHARED_OPTIONS, o.name not in own)
    )
    parameters = []
    for option in options:
        is_switch = option.metadata["parse"] is switch
        is_file = holds_table(option)
        stated = option.default not in (None, MISSING) and not is_switch
        help = option.metadata["help"] + (f" Default: {option.default}." if stated else "")
        settings = Parameter(
            name=flag(option.name),
            help=help,
            group=MODEL_GROUP,
            show_default=False,
            metavar="FILE" if is_file else "VALUE",
            negative=flag(f"no_{option.name}") if option.default is True else (),
        )
        kind: Any = bool | None if is_switch else str | None
        if option.name == "priors":
            kind, settings = list[str] | None, Parameter.combine(settings, PRIOR)
        parameters.append(
            inspect.Parameter(
                option.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=inspect.Parameter.empty if option.default is MISSING else None,
                annotation=Annotated[kind, settings],
            )
        )
    return parameters


def add_kinds(
    app: App, command: Callable[..., None], example: Callable[[type[Model]], str]
) -> None:
    """Offer ``command(model_class, options, ...)`` once for each kind of model."""
    shared = list(inspect.signature(command).parameters.values())[2:]

    def for_kind(model: type[Model]) -> Callable[..., None]:
        def call(*positional: Any, **named: Any) -> None:
            given = {name: named.pop(name) for name in options_of(model) if name in named}
            if "priors" in given:
                given["priors"] = "; ".join(given["priors"])
            command(model, given, *positional, **named)

        parameters = [*shared, *_model_parameters(model)]
        call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        call.__annotations__ = {p.name: p.annotation for p in parameters}
        return call

    for kind in KINDS:
        model = model_class(kind)
        about = _help(f"{inspect.getdoc(model)}\n\nExample:\n  {example(model)}")
        app.command(for_kind(model), name=kind, **about)

    @app.default
    def unknown(*words: Annotated[str, Parameter(show=False, allow_leading_hyphen=True)]) -> None:
        raise unknown_kind(words[0])


def pairs(entries: Iterable[str] | None, option: str, example: str) -> dict[str, str]:
    """Arguments of the form NAME=VALUE."""
    split = [entry.partition("=") for entry in entries or ()]
    if not all(name.strip() and value.strip() for name, _, value in split):
        raise InputError(f"Write {option} as NAME=VALUE, for instance {option} {example}.")
    if len({name.strip() for name, _, _ in split}) < len(split):
        raise InputError(f"{option} gives the same name twice.")
    return {name.strip(): value.strip() for name, _, value in split}
