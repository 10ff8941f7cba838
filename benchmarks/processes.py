"""Each measurement is a process of its own, so that it starts cold and has its own peak memory."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

from benchmarks.places import ROOT


class Run(NamedTuple):
    seconds: float
    megabytes: float
    output: str

    @property
    def figures(self) -> Any:
        """The JSON on the last line of the output."""
        return json.loads(self.output.splitlines()[-1])


def run(
    command: Sequence[object],
    *,
    one_core: bool = False,
    cache: object = "off",
    checkout: Path = ROOT,
) -> Run:
    """Run a command to its end, with the jaxtag of `checkout` and its compilation `cache`."""
    environment = os.environ | {"JAXTAG_CACHE": str(cache)}
    for setting in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
        environment.pop(setting, None)

    def confine() -> None:
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])

    with (
        tempfile.TemporaryFile("w+") as out,
        tempfile.TemporaryFile("w+") as errors,
        tempfile.TemporaryDirectory() as folder,
    ):
        # Python looks in the working folder first, so this pairs our benchmarks with their package.
        for link in (ROOT / "benchmarks", checkout / "jaxtag"):
            Path(folder, link.name).symlink_to(link)
        began = perf_counter()
        child = subprocess.Popen(
            [str(word) for word in command],
            stdout=out,
            stderr=errors,
            cwd=ROOT if checkout == ROOT else folder,
            env=environment,
            preexec_fn=confine if one_core else None,
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds, child.returncode = perf_counter() - began, status
        out.seek(0)
        errors.seek(0)
        if status:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{errors.read()}")
        return Run(seconds, usage.ru_maxrss * 1024 / 1e6, out.read())


def python(module: str, *arguments: object, **options: Any) -> Run:
    return run([sys.executable, "-m", module, *arguments], **options)


def serve(jobs: dict[str, Any]) -> None:
    """In a child: call the job that the command line names, and print its result as JSON."""
    name, *arguments = sys.argv[1:]
    print(json.dumps(jobs[name](*arguments)))
