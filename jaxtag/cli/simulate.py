"""`jaxtag simulate STUDY`."""

import sys
from dataclasses import dataclass
from typing import Annotated

from cyclopts import Parameter

from jaxtag.cli.output import Output
from jaxtag.cli.parsing import new_app
from jaxtag.errors import InputError

app = new_app(
    "simulate",
    "Run a design or power study. With --out, finished work is kept, and the same command "
    "resumes or extends the run.\n\nExample:\n\n  jaxtag simulate example:high-reward",
)

StudyFile = Annotated[str, Parameter(help="A study file, or example:NAME.")]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The options of `jt.simulate` that `jaxtag design` takes too."""

    replicates: Annotated[int | None, Parameter(help="In place of the study's own.")] = None
    seed: Annotated[int | None, Parameter(help="In place of the study's own.")] = None
    scheduler: Annotated[
        str | None, Parameter(help="Run on the Dask cluster at this address.", metavar="ADDRESS")
    ] = None
    threads: Annotated[int | None, Parameter(help="By default, one for each core.")] = None
    progress: Annotated[
        bool | None,
        Parameter(help="Show a progress bar. By default, in a terminal.", negative="--no-progress"),
    ] = None


@app.default
def simulate(
    study: StudyFile,
    /,
    *,
    estimates: Annotated[
        bool, Parameter(help="Add every replicate's estimates to --out and to JSON.")
    ] = False,
    shard: Annotated[
        str | None,
        Parameter(help="Compute only part I of N into --out, counting from 1.", metavar="I/N"),
    ] = None,
    replay: Annotated[
        int | None,
        Parameter(help="Show this one replicate's table and fit.", metavar="REPLICATE"),
    ] = None,
    scenario: Annotated[str | None, Parameter(help="The scenario to replay.")] = None,
    model: Annotated[str | None, Parameter(help="The model to replay, among several.")] = None,
    folder: Annotated[
        str | None,
        Parameter(
            help="The run's folder, to check that a replay draws what it did.", metavar="DIR"
        ),
    ] = None,
    running: RunOptions = RunOptions(),
    output: Output = Output(),
) -> None:
    from jaxtag.studies import simulate as studies
    from jaxtag.studies.study import overridden

    loaded = overridden(study, running.replicates, running.seed)
    if replay is not None:
        if shard is not None or estimates:
            raise InputError("--replay fits one replicate: leave out --shard and --estimates.")
        fit = loaded.replay(replay, scenario=scenario, model=model, folder=folder)
        output.deliver(fit, "estimates", loaded._inputs())
        return
    if scenario is not None or model is not None:
        raise InputError("--scenario and --model choose what to replay: add --replay REPLICATE.")
    if folder is not None:
        raise InputError("--folder goes with --replay. To keep a run's work, give --out.")
    if estimates and output.out is None and output.format != "json":
        raise InputError("--estimates needs somewhere to put them: add --out DIR or --format json.")
    options = vars(running) | {"estimates": estimates, "out": output.out}
    result = studies.simulate(loaded, shard=shard, **options)
    if result is None:
        print(
            f"jaxtag: Shard {shard} is done. When all are, run the same command without --shard.",
            file=sys.stderr,
        )
    else:
        output.deliver(result, "measures", loaded._inputs())
