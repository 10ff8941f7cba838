"""The `jaxtag` command. Each subcommand is imported only when it runs."""

import gc
import os
import sys
from collections.abc import Sequence

from jaxtag import version
from jaxtag.errors import InputError, suggest

COMMANDS = {
    "fit": "Fit a model to every data set in a table.",
    "compare": "Rank, test and average several models of one table.",
    "sample": "Sample a model's posterior, by MCMC.",
    "simulate": "Run a design or power study.",
    "design": "Approximate a design's precision, or search for the best design.",
    "tabulate": "Build a model's table from records with one row a fish.",
    "example": "List the bundled examples, or print one.",
}
HELP = """\
Usage: jaxtag COMMAND [OPTIONS]

Tag-return models for fisheries and wildlife.

Commands:
{commands}

`jaxtag COMMAND --help` lists a command's options, and `jaxtag --version` the version.

Example:
  jaxtag fit single-release example:cod --M 0.2
"""
BAD_INPUT, INTERRUPTED = 2, 130


def _dispatch(arguments: Sequence[str]) -> None:
    # Commands are dispatched by hand, since importing cyclopts would take most of the time of
    # `jaxtag --help`.
    if not arguments or arguments[0] in ("-h", "--help"):
        listed = "\n".join(f"  {name:<10}{about}" for name, about in COMMANDS.items())
        print(HELP.format(commands=listed), end="")
    elif arguments[0] == "--version":
        print(version.__version__)
    elif arguments[0] in COMMANDS:
        from importlib import import_module

        from jaxtag.cli import parsing
        from jaxtag.engine.backend.cache import use_cache

        use_cache()
        parsing.run(import_module(f"jaxtag.cli.{arguments[0]}").app, arguments)
    else:
        raise InputError(f"There is no command {arguments[0]!r}. {suggest(arguments[0], COMMANDS)}")


def _complain(error: BaseException, *messages: str) -> None:
    for message in (*messages, *getattr(error, "__notes__", ())):
        print(f"jaxtag: {message}".replace("\x1b", " "), file=sys.stderr)


def execute(arguments: Sequence[str]) -> int:
    """Run a command line, and return its exit code."""
    try:
        _dispatch(arguments)
        sys.stdout.flush()
    except InputError as error:
        _complain(error, str(error))
        return BAD_INPUT
    except BrokenPipeError:
        # The reader, such as `head`, has all that it wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        _complain(error, f"{where}{error.strerror or error}.")
        return BAD_INPUT
    except KeyboardInterrupt as error:
        _complain(error)
        return INTERRUPTED
    return 0


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A file or a pipe would otherwise get the local code page, which few programs expect.
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    # JAX would otherwise start every backend, and so claim a GPU or fail on a broken plugin.
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ.pop("JAX_PLATFORM_NAME", None)
    # Garbage collection during the imports and at exit takes a fifth of a short command's time, so
    # make it rare.
    gc.set_threshold(500_000)
    code = execute(sys.argv[1:])
    gc.freeze()
    sys.exit(code)
