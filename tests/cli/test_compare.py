"""`jaxtag compare`."""

import io
import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

TROUT = ("compare", "rates", "example:lake-trout-3-years", "--reporting", 0.18)
TWO = ("--model", "F=year", "--model", "F=constant")


def test_weights_match_fishmethods(cli):
    blocks = ("--model", "F=blocks:1960,1961", "--model", "F=blocks:1960,1962 M=constant")
    code, out, err = cli(*TROUT, *TWO, *blocks, "--c-hat", "pearson", "--format", "csv")
    models = pd.read_csv(io.StringIO(out))
    assert code == 0 and err.count("\n") == 1 and "fewer than 10 degrees of freedom" in err
    assert models["model"].tolist() == [*TWO[1::2], *blocks[1::2]]
    assert_allclose(models["weight"], [0.178, 0.322, 0.130, 0.370], atol=5e-4)


def test_the_table_and_json_hold_models_tests_and_averages(cli):
    out = cli(*TROUT, *TWO).out
    assert all(title in out for title in ("by AICc", "Likelihood-ratio tests", "Model averages"))
    found = json.loads(cli(*TROUT, *TWO, "--format", "json").out)
    assert list(found) == ["models", "tests", "averages"]
    assert found["tests"][0]["statistic"] == pytest.approx(8.991, abs=1e-3)


def test_commas_may_part_a_models_options(cli):
    models = ("--model", "F=year", "--model", "F=blocks:1960,1962,M=constant")
    found = json.loads(cli(*TROUT, *models, "--format", "json").out)
    assert [model["k"] for model in found["models"]] == [4, 3]


def test_a_models_own_option_wins_and_its_failure_is_reported(cli):
    code, _, err = cli(*TROUT, "--model", "F=year", "--model", "reporting=0", "--format", "csv")
    assert code == 0 and "reporting=0 is left out of the weights" in err


@pytest.mark.slow
def test_models_may_be_of_another_kind(cli):
    brownie = "kind=brownie S=constant f=constant"
    out = cli(*TROUT, "--model", "F=constant", "--model", brownie, "--format", "csv").out
    # With constant rates the two are one model.
    assert_allclose(pd.read_csv(io.StringIO(out))["weight"], 0.5, atol=1e-6)


@pytest.mark.parametrize(
    ("models", "message"),
    [
        (["F=year"], "twice or more"),
        (["F=year", "F=year"], "twice or more"),
        (["F=year", "constant"], "such as --model 'F=year M=constant'"),
        (["F=year", "G=year"], "no option 'G'"),
        (["F=year", "kind=browny"], "Did you mean 'brownie'"),
    ],
)
def test_bad_models_exit_2(cli, models, message):
    code, out, err = cli(*TROUT, *(word for model in models for word in ("--model", model)))
    assert (code, out) == (2, "") and message in err


def test_out_never_replaces_a_models_own_table(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "models.csv").write_text(text := "year,depth\n1960,1\n1961,2\n1962,4\n")
    models = ("--model", "F=year covariates=models.csv", "--model", "F=constant")
    code, _, err = cli(*TROUT, *models, "--out", ".")
    assert code == 2 and "is an input" in err and path.read_text() == text


def test_the_averages_take_the_chosen_intervals(cli):
    def methods(*words):
        found = json.loads(cli(*TROUT, *TWO, "--format", "json", *words).out)["averages"]
        return {row["interval"] for row in found if row["parameter"] == "M"}

    assert (methods(), methods("--intervals", "wald")) == ({"profile"}, {"wald"})
