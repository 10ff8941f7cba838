"""The package works when it is installed, away from the checkout."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def pip(*arguments):
    output(sys.executable, "-m", "pip", *arguments, "--quiet", "--no-deps")


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_fits_the_cod_and_runs_a_study(source, tmp_path):
    if source == "wheel":
        pip("wheel", ROOT, "--wheel-dir", tmp_path)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    site = tmp_path / "site"
    pip("install", package, "--target", site)
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    home = output(sys.executable, "-c", "import jaxtag; print(jaxtag.__file__)", **away)
    assert Path(home.strip()).parent == site / "jaxtag" and (site / "jaxtag/py.typed").exists()

    def jaxtag(*arguments):
        return json.loads(output(site / "bin/jaxtag", *arguments, "--format", "json", **away))

    statuses = [
        fit["status"] for fit in jaxtag("fit", "single-release", "example:cod")["statistics"]
    ]
    assert (len(statuses), statuses.count("ok")) == (126, 125)
    outcomes = jaxtag("simulate", "example:high-reward", "--replicates", "50")["outcomes"]
    assert sum(row["count"] for row in outcomes) == 4 * 50
