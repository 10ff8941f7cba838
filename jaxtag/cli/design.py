"""`jaxtag design STUDY`."""

from jaxtag.cli.output import Output
from jaxtag.cli.parsing import new_app
from jaxtag.cli.simulate import Running, StudyFile, inputs_of

app = new_app(
    "design",
    "Approximate a study's standard errors and power. If it has a [search], find the best design "
    "and confirm it by simulation.\n\nExample:\n\n  jaxtag design example:high-reward",
)


@app.default
def design(study: StudyFile, /, *, running: Running = Running(), output: Output = Output()) -> None:
    from jaxtag.studies import designing

    result = designing.design(study, **vars(running))
    output.deliver(result, next(iter(result.frames())), inputs_of(result.study))
