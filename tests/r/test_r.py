"""Run R itself, on the manual's page and on every type of value."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxtag as jt

HERE = Path(__file__).parent
PAGE = HERE.parents[1] / "docs/from-r.md"
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def rscript():
    program = shutil.which("Rscript")
    asked = [program, "-e", "library(reticulate)"]
    if not program or subprocess.run(asked, capture_output=True, check=False).returncode:
        pytest.skip("R and its package reticulate are not installed")
    settings = {
        "RETICULATE_PYTHON": sys.executable,
        "PYTHONPATH": str(Path(jt.__file__).parents[1]),
    }

    def run(script, folder):
        done = subprocess.run(
            [program, script],
            cwd=folder,
            env=os.environ | settings,
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_values_cross_in_both_directions(rscript, tmp_path):
    rscript(HERE / "conversions.R", tmp_path)


def test_the_page_runs_and_prints_what_it_shows(rscript, tmp_path):
    blocks = re.findall(r"^```(r|routput)\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S)
    (tmp_path / "page.R").write_text("".join(code for kind, code in blocks if kind == "r"))
    printed = " ".join(rscript("page.R", tmp_path).split())
    (shown,) = (text for kind, text in blocks if kind == "routput")
    assert " ".join(shown.split()) in printed
    assert (tmp_path / "walleye/report.html").exists()
