import json
import shlex
import subprocess
import sys

import pytest

from jaxtag.cli.app import COMMANDS
from jaxtag.models.registry import KINDS, model_class

LINES = [
    [],
    *([command] for command in COMMANDS),
    *([verb, kind] for verb in ("fit", "compare") for kind in KINDS),
]


@pytest.mark.parametrize("words", LINES, ids=" ".join)
def test_every_help_ends_with_an_example(cli, words):
    done = cli(*words, "--help")
    assert done.code == 0
    assert " ".join(["jaxtag", *words]) in done.out.rpartition("Example")[2]


def test_help_imports_neither_jax_nor_pandas():
    program = (
        "import sys; from jaxtag.cli.app import execute\n"
        f"codes = [execute([*words, '--help']) for words in {LINES}]\n"
        "print(max(codes), sorted({'jax', 'pandas', 'matplotlib'} & set(sys.modules)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert done.stdout.splitlines()[-1] == "0 []"


def test_a_misspelt_command_or_kind_gets_the_nearest(cli):
    assert "Did you mean 'simulate'?" in cli("simulat").err
    done = cli("fit", "browny", "example:cod")
    assert done.code == 2 and "Did you mean 'brownie'?" in done.err


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_example_of_compare_ranks_two_models(cli, kind):
    done = cli("compare", kind, *shlex.split(model_class(kind).compared), "--format", "json")
    assert done.code == 0, done.err
    models = json.loads(done.out)["models"]
    assert len({row["model"] for row in models if row["weight"] is not None}) == 2


def test_tabulating_one_workbook_says_how_to_name_its_sheets(cli):
    said = cli("tabulate", "rates", "my fish.xlsx", "--year-start", "May")
    assert said.code and '"my fish.xlsx#Releases" "my fish.xlsx#Recaptures"' in said.err
