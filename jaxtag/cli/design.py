"""`jaxtag design STUDY`."""

from jaxtag.cli.output import Output
from jaxtag.cli.parsing import new_app
from jaxtag.cli.simulate import RunOptions, StudyFile

app = new_app(
    "design",
    "Approximate a study's standard errors and power. If it has a [search], find the best design "
    "and confirm it by simulation.\n\nExample:\n\n  jaxtag design example:high-reward",
)


@app.default
def design(
    study: StudyFile, /, *, running: RunOptions = RunOptions(), output: Output = Output()
) -> None:
    from jaxtag.studies.design import design as design_study
    from jaxtag.studies.execute.checkpoint import refuse_another_study

    if output.out is not None:
        refuse_another_study(output.out)
    result = design_study(study, **vars(running))
    output.deliver(result, next(iter(result.frames())), result.study._inputs())
