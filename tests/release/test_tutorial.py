"""Follow the tutorial, and hold each number that it states to what the commands give."""

import contextlib
import json
import re
from pathlib import Path

import pandas as pd
import pytest

from scripts import walleye_example as truth
from tests.release.test_docs import FENCED, ROOT, commands

PAGE = (ROOT / "docs/tutorial.md").read_text("utf-8")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tutorial")


@pytest.fixture(scope="module")
def steps(folder, cli):
    """The frames of each command after the first, by the number of its section."""
    found = {}
    with contextlib.chdir(folder):
        for number, section in re.findall(r"^## (\d)\.(.*?)(?=^## )", PAGE, re.M | re.S):
            for language, text in FENCED.findall(section):
                if language == "toml":
                    Path(text.split()[1]).write_text(text, "utf-8")
                for arguments, _ in commands(text):
                    as_json = [] if arguments[0] == "example" else ["--format", "json"]
                    done = cli(*arguments, *as_json)
                    assert done.code == 0, done.err
                    frames = json.loads(done.out or "{}")
                    frames = {name: pd.DataFrame(rows) for name, rows in frames.items()}
                    found.setdefault(int(number), []).append(frames)
    return found


def says(words):
    assert words in " ".join(PAGE.split())


def row(frame, parameter, **keys):
    for name, value in {"parameter": parameter, **keys}.items():
        frame = frame[frame[name] == value]
    (found,) = frame.itertuples()
    return found


def test_the_truth_is_the_simulators():
    says(f"true M is {truth.M}, and the true reporting rate {truth.REPORTING}.")
    says(f"at random about {truth.MEDIAN_F},")
    says(f"tagged {truth.STANDARD_TAGS + truth.HIGH_REWARD_TAGS} walleye")


def test_tabulating(steps):
    (frames,) = steps[2]
    rows = frames["accounts"].query("table == 'recaptures'").set_index("outcome")["rows"]
    says(f"Of {rows.sum():,} returns, {rows['counted']:,} are counted.")
    says(f"{rows['missing date']} have no date, and {rows['unknown tag']} have a tag number")


def test_fitting(steps):
    (frames,) = steps[3]
    found = frames["estimates"]
    assert frames["statistics"]["status"].item() == "ok"
    highest = int(found.query("parameter == 'F'").set_index("year")["estimate"].idxmax())
    for label, own in {
        "M": (M := row(found, "M")),
        "reporting": (reporting := row(found, "reporting")),
        f"F in {highest}, the highest": row(found, "F", year=highest),
        "F in 2024": row(found, "F", year=2024),
    }.items():
        says(f"| {label} | {own.estimate:.3f} | {own.lower:.3f} to {own.upper:.3f} |")
    assert M.lower < truth.M < M.upper and reporting.lower < truth.REPORTING < reporting.upper
    says(f"gives P = {frames['goodness']['pooled_p_value'].item():.2f}.")


def test_checking(steps):
    (frames,) = steps[4]
    found = frames["estimates"].query("high_reward_reporting == 0.8")
    M, F = row(found, "M").estimate, row(found, "F", year=2024).estimate
    says(f"M falls to {M:.2f}, and F in 2024 rises to {F:.2f}.")
    says(f"only {abs(frames['statistics']['aic'].diff().iloc[-1]):.1f} in AIC")


def test_comparing(steps):
    (frames,) = steps[5]
    yearly, constant, trend = frames["models"].itertuples()
    assert yearly.weight > 0.999
    says(f"trend is {trend.delta:.0f} behind in AICc, and a constant F is {constant.delta:.0f}")


def test_random_years(steps):
    random, trend = steps[6]
    found = random["estimates"]
    says(f"`mean_F`, is {row(found, 'mean_F').estimate:.2f}.")
    says(f"`sd_F`, is {row(found, 'sd_F').estimate:.2f}.")
    free, shrunk = (row(own, "F", year=2017).estimate for own in (steps[3][0]["estimates"], found))
    says(f"2017 moves from {free:.2f} to {shrunk:.2f}.")
    slope = row(trend["coefficients"], "F", term="Year")
    limits = f"{slope.lower:.2f} to {slope.upper:.2f}"
    says(f"is {slope.estimate:.2f} a year ({limits}), with P = {slope.p_value:.1f}.")


def test_the_report(steps, folder):
    assert "sd_F" in (folder / "results/estimates.csv").read_text("utf-8")
    assert "residuals" in (folder / "results/report.html").read_text("utf-8")


def test_planning(steps):
    (frames,) = steps[8]
    (best,) = frames["best"].to_dict("records")
    stated = re.search(
        r"about (\d+) standard tags and (\d+) high-reward ones,\s+for about \$([\d,]+)", PAGE
    )
    standard, high, cost = (float(number.replace(",", "")) for number in stated.groups())
    assert best["reached"]
    assert best["design.released"] == pytest.approx(standard, rel=0.05)
    assert best["design.high_reward"] == pytest.approx(high, abs=3)
    assert best["cost"] == pytest.approx(cost, rel=0.05)
