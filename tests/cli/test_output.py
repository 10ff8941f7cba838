"""Output that other programs can read, and failed writes that explain themselves."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


def test_redirected_output_is_utf_8_whatever_the_code_page(tmp_path):
    fish = "tag_number,group,date\n1,Łódź,2001-01-05\n2,Tromsø,2001-01-05\n"
    (tmp_path / "fish.csv").write_text(fish, "utf-8")
    (tmp_path / "back.csv").write_text("tag_number,date\n1,2001-06-01\n")
    files = [tmp_path / "fish.csv", tmp_path / "back.csv"]
    done = subprocess.run(
        [sys.executable, "-m", "jaxtag", "tabulate", "rates", *files],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        check=True,
    )
    assert done.stdout.decode("utf-8").splitlines()[1:] == ["Tromsø,2001,1,0", "Łódź,2001,1,1"]


@pytest.mark.parametrize(("locked", "mixed"), [("cells.csv", True), ("estimates.csv", False)])
def test_a_locked_file_is_named_and_so_is_an_old_report(cli, tmp_path, monkeypatch, locked, mixed):
    (tmp_path / "report.html").write_text("old")
    replace = Path.replace

    def as_windows_does(partial, path):
        if path.name == locked:
            raise PermissionError(13, "Access is denied", str(partial))
        return replace(partial, path)

    monkeypatch.setattr(Path, "replace", as_windows_does)
    code, _, err = cli(
        "fit", "rates", "example:lake-trout-3-years", "--reporting", "0.18", "--out", tmp_path
    )
    assert code == 2
    assert err.startswith(f"jaxtag: {tmp_path / locked}: cannot be written: Access is denied.")
    assert "Excel" in err
    assert ("From the earlier run: report.html" in err) == mixed
    assert not list(tmp_path.glob(".*partial"))
