"""`jaxtag fit`: its formats, its options and its exit codes."""

import io
import json
import re
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtag as jt
from tests.models.oracles import reference, rows, values

COD = ("fit", "single-release", "example:cod")
TROUT = ("fit", "rates", "example:lake-trout-3-years")


def frames(outcome):
    assert outcome.code == 0
    return {name: pd.DataFrame(records) for name, records in json.loads(outcome.out).items()}


def test_many_fits_are_summarised_on_one_screen(cli):
    out, F = cli(*COD).out, reference("cod-scipy-estimates").set_index("experiment")["F"]
    assert len(out.splitlines()) <= 40 and f"has a median of {F.median():.3f} per year" in out
    # Experiment 6410 is alone in division 2G.
    assert ["2G", f"{F['6410']:.2f}", "(1)"] in map(str.split, out.splitlines())
    assert "experiment 8211, 8404, 8406: Year 0 is left out" in out


def test_all_prints_every_row_and_ends_with_a_count_of_statuses(cli):
    code, out, err = cli(*COD, "--all")
    lines = out.splitlines()
    assert (code, err, lines[-1]) == (0, "", "126 fits: 125 ok, 1 boundary")
    assert "5401 F 0.3122 0.0502 0.2277 0.4280 wald".split() in map(str.split, lines)
    assert any(
        re.fullmatch(r"9005 +F +inf +[\d.]+ +inf +boundary +profile", line) for line in lines
    )


def test_csv_is_the_estimates_and_warnings_go_to_standard_error(cli):
    code, out, err = cli(*COD, "--M", 0.2, "--years", 5, "--format", "csv")
    found = pd.read_csv(io.StringIO(out))
    assert code == 0 and "experiment 9005: On a bound" in err
    assert list(found) == "experiment parameter estimate se lower upper flag interval".split()
    assert_allclose(values(found, "F"), reference("cod-scipy-estimates")["F"], atol=1e-5)


def test_json_holds_every_frame_in_full_with_null_for_infinity(cli):
    outcome = cli(*COD, "--format", "json")
    found, fit = frames(outcome), jt.fit(jt.SingleRelease(), jt.example("cod"))
    assert list(found) == list(fit.frames())
    assert values(found["estimates"], "theta").tolist() == values(fit, "theta").tolist()
    estimates = json.loads(outcome.out)["estimates"]
    (F,) = [row for row in estimates if (row["experiment"], row["parameter"]) == ("9005", "F")]
    assert (F["estimate"], F["se"], F["flag"]) == (None, None, "boundary")


def test_out_writes_the_frames_beside_standard_output(cli, tmp_path):
    code, out, _ = cli(*TROUT, "--reporting", 0.18, "--format", "csv", "--out", tmp_path / "new")
    assert code == 0 and (tmp_path / "new" / "estimates.csv").read_text("utf-8-sig") == out
    assert pd.read_csv(tmp_path / "new" / "statistics.csv")["status"].tolist() == ["ok"]


def test_out_never_replaces_the_input(cli, tmp_path):
    path = tmp_path / "cells.csv"
    jt.example("lake-trout-3-years").to_csv(path, index=False)
    before = path.read_bytes()
    code, _, err = cli("fit", "rates", path, "--reporting", 0.18, "--out", tmp_path)
    assert code == 2 and "is an input" in err and path.read_bytes() == before


def test_options_mean_what_they_do_in_python(cli, tmp_path):
    trout, path = jt.example("lake-trout-3-years"), tmp_path / "stocks.csv"
    table = pd.concat([trout.assign(stock="a"), trout.assign(stock="b", released=1200)])
    table.to_csv(path, index=False)
    options = "--by stock --vary reporting=0.18,0.2 --intervals bootstrap --replicates 30 --seed 2"
    options += " --level 0.8 --c-hat pearson --threads 1 --format json"
    found = frames(cli("fit", "rates", path, *options.split()))["estimates"]
    expected = jt.fit(
        jt.Rates(), table, by="stock", vary={"reporting": [0.18, 0.2]}, intervals="bootstrap",
        replicates=30, seed=2, level=0.8, c_hat="pearson",
    ).estimates  # fmt: skip
    numbers = ["reporting", "estimate", "se", "lower", "upper"]
    assert list(found) == list(expected)
    assert_allclose(found[numbers], expected[numbers], rtol=1e-9)


def test_a_profile_curve_joins_the_frames(cli):
    curve = frames(cli(*TROUT, "--reporting", 0.18, "--profile", "M", "--format", "json"))[
        "profile"
    ]
    assert curve.loc[curve["deviance"].idxmin(), "value"] == pytest.approx(0.157497, abs=1e-6)


def test_semicolons_part_varied_values_that_hold_commas(cli):
    options = ("--reporting", 0.18, "--vary", "timing=start;season:0.5,1", "--format", "json")
    M = rows(frames(cli(*TROUT, *options))["estimates"], "M")
    assert M[["timing", "estimate"]].round(2).values.tolist() == [
        ["season:0.5,1", 0.13],
        ["start", 0.22],
    ]


@pytest.mark.slow
def test_effort_comes_from_a_file_and_values_are_derived(cli, tmp_path):
    (effort := tmp_path / "effort.csv").write_text("year,effort\n1960,10\n1961,10\n1962,10\n")
    options = "--reporting 0.18 --F effort --derive total=10*q+M --format json".split()
    found = frames(cli(*TROUT, "--effort", effort, *options))["estimates"]
    # Even effort makes this the paper's model with constant F.
    assert_allclose(values(found, "q"), 0.0581676, atol=1e-6)
    assert_allclose(values(found, "total"), 0.581676 + 0.225618, atol=1e-5)


def test_a_failed_fit_is_still_a_result(cli):
    code, out, _ = cli(*TROUT, "--reporting", 0)
    assert code == 0 and out.endswith("1 fit: 1 not_converged\n")


@pytest.mark.parametrize(
    ("column", "cell", "reason"),
    [
        ("y1", "-3", "negative"),
        ("y1", "2.5", "whole number"),
        ("released", "10", "fewer than"),
        ("date", "1954-02-30", "date"),
        ("shedding", "", "blank"),
    ],
)
def test_a_bad_cell_is_named_by_file_row_and_column(cli, tmp_path, column, cell, reason):
    table = jt.example("cod").head(3).astype(object)
    table.iloc[1, table.columns.get_loc(column)] = cell
    table.to_csv(path := tmp_path / "cod.csv", index=False)
    code, out, err = cli("fit", "single-release", path)
    assert (code, out) == (2, "")
    assert f"cod.csv, row 3, column {column!r}" in err and reason in err


def test_a_missing_column_is_named(cli, tmp_path):
    jt.example("cod").drop(columns="released").to_csv(path := tmp_path / "cod.csv", index=False)
    code, _, err = cli("fit", "single-release", path)
    assert code == 2 and "cod.csv has no column 'released'" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*TROUT, "--reporting", 18), "For 18%, write 0.18"),
        ((*TROUT, "--F", "blocks:1950,1961"), "outside the data"),
        ((*TROUT, "--F", "~ sex"), "uses 'sex'"),
        ((*TROUT, "--vary", "M"), "NAME=VALUE"),
        ((*TROUT, "--derive", "F/M"), "NAME=VALUE"),
        ((*TROUT, "--reporting", 0.18, "--profile", "G"), "'G' is not estimated"),
        ((*TROUT, "--format", "xml"), "xml"),
        ((*TROUT, "--S", "year"), "--S"),
        ((*TROUT, "--m", "0.2"), "Did you mean --M? See `jaxtag fit rates --help`."),
        ((*COD, "--M", "0,2"), "write 0.2"),
        ((*COD, "--M", "0.1,0.2"), "use `vary`"),
        (("fit", "brownie", "example:lake-trout", "--f", "year", "--r", "year"), "not both"),
        (("fit", "rate", "example:cod"), "Did you mean 'rates'"),
        (("fit", "rates", "absent.csv"), "absent.csv"),
        (("fit", "rates"), "FILE"),
    ],
)
def test_bad_input_exits_2_with_its_cause(cli, arguments, message):
    code, out, err = cli(*arguments)
    assert (code, out) == (2, "") and message in err


@pytest.mark.slow
def test_the_cod_fit_imports_nothing_that_it_does_not_need():
    script = (
        f"import sys; from jaxtag.cli.app import execute; assert execute({COD!r}) == 0\n"
        "print({'scipy.stats', 'formulaic', 'matplotlib', 'jaxopt'} & {*sys.modules})"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.endswith("1 boundary\nset()\n")
