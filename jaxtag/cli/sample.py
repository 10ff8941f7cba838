"""`jaxtag sample KIND FILE`."""

from typing import Annotated, Any

from cyclopts import Parameter

from jaxtag.cli.fit import By, Derive, Level, Threads, derived, list_unused
from jaxtag.cli.output import Output
from jaxtag.cli.parsing import add_kinds, new_app
from jaxtag.cli.reading import File, ReadOptions
from jaxtag.models.base import Model, build

EXAMPLE = "jaxtag sample rates example:lake-trout --prior 'reporting=beta(18,82)'"
app = new_app("sample", f"Sample a model's posterior, by MCMC.\n\nExample:\n\n  {EXAMPLE}")


def sample(
    kind: type[Model],
    options: dict[str, Any],
    file: File,
    /,
    *,
    chains: Annotated[int, Parameter(help="The number of Markov chains.")] = 4,
    draws: Annotated[int, Parameter(help="Draws from each, after its warm-up.")] = 1000,
    seed: Annotated[int, Parameter(help="The same seed gives the same draws.")] = 0,
    by: By = None,
    derive: Derive = None,
    level: Level = 0.95,
    threads: Threads = None,
    progress: Annotated[
        bool | None,
        Parameter(help="Show a progress bar. By default, in a terminal.", negative="--no-progress"),
    ] = None,
    reading: ReadOptions = ReadOptions(),
    output: Output = Output(),
) -> None:
    from jaxtag.inference.posteriors import sample as inference

    result = inference.sample(
        build(kind, reading.with_tables(kind, options)),
        reading.read(kind, file),
        chains=chains,
        draws=draws,
        seed=seed,
        by=by,
        derive=derived(derive),
        level=level,
        threads=threads,
        progress=progress,
    )
    output.deliver(result, "estimates", [file, *map(str, options.values())])
    list_unused(result._fit, output)


add_kinds(app, sample, lambda model: f"jaxtag sample {model.kind} {model.example}")
