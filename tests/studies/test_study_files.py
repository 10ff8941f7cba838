"""Study files: what they may say, and how a wrong one is refused."""

import random
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.studies.execute import workers
from jaxtag.studies.spec.study_file import example_studies

ROOT = Path(__file__).parents[2]
HIGH_REWARD = example_studies()["high-reward"].read_text()
EVERYTHING = (Path(__file__).parent / "format-1/study.toml").read_text()
ODD = (
    '0 -1 1e308 nan inf 0.5 1 99999999999999999999 true "" "x" "year" "all" "~" "example:cod" "-" '
    '"a\\u0000b" [] [[]] [1,"a"] [[1,2],[3]] [0.5,0.5] [{a=1}] {} {a=1} {a={b=[]}} '
    "1979-05-27 07:32:00"
).split()
STRAYS = ("self", "fit", "observed", "table", "scale", "by", "kind")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Simulate a file's text, which must be refused before any replicate is computed."""
    monkeypatch.setattr(workers, "compute", lambda *_: pytest.fail("work was started"))

    def simulate(text):
        (tmp_path / "study.toml").write_text(text, "utf-8")
        return jt.simulate(tmp_path / "study.toml", out=tmp_path / "out")

    yield simulate
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicats", "Did you mean 'replicates'"),
        ("[truth]", "[truht]", "Did you mean 'truth'"),
        ('"rates"', '"rate"', "Did you mean 'rates'"),
        ('reporting = "c', 'reportng = "c', "Did you mean 'reporting'"),
        ("released =", "relased =", "Did you mean 'released'"),
        ("reporting = 0", "reportng = 0", "truth.reportng .* Did you mean 'reporting'"),
        ("reporting = 0.1948", "", "truth.reporting is missing"),
        ("0.6121, ", "", "truth.F lists 2 values, but there are 3"),
        ("0.1948", "19.48", "truth.reporting = 19.48 must be between 0 and 1"),
        ("0.1575", "-0.1", "truth.M"),
        ("M = 0.1575", 'M = 0.1\n"F[4]" = 1', r"truth.F\[4\] .* Did you mean"),
        ("M = 0.1575", "M = 0.1\ndispersion = 0.5", "truth.dispersion"),
        ('"design.high', '"desing.high', "Did you mean 'design.high_reward_fraction'"),
        ('"design.high_reward_fraction"', "M", "Did you mean 'model.M'"),
        ('_fraction" =', '_fracton" =', "Did you mean 'high_reward_fraction'"),
        ("0.02, 0.05", "0.02, -1", "Scenario 3: design.high_reward_fraction"),
        ("0.02, 0.05", "0.02, 0.02", "twice"),
        ("[0.01, 0.02, 0.05, 0.10]", "0.01", "must be a list"),
        ("[vary]", f"[vary]\nseed = {list(range(2501))}", "10,004 scenarios.*limit is 10,000"),
        ("10_000", "2e9", "replicates"),
        ("seed = 1", "seed = 1\nformat = 2", "Upgrade jaxtag"),
        ("seed = 1", "seed = ", "not valid TOML.*line"),
        ("seed = 1", 'parameters = ["m"]', "estimates 'm'. Did you mean 'M'"),
        ("seed = 1", 'derive = { a = "G / 2" }', "there is no 'G'"),
        ("seed = 1", 'tests.a = { parameter = "M" }', "null value"),
        ("seed = 1", 'tests.a = { parameter = "M", nul = 1 }', "Did you mean 'null'"),
        ("seed = 1", 'tests.a.null = { F = "year" }', "fewer parameters"),
        ("seed = 1", "costs.tags = 1", "Did you mean 'tag'"),
        ("seed = 1", "scenarios = [{}]", "needs a name"),
        (
            "seed = 1",
            'tests.a = { parameter = "reporting", null = 20 }',
            "a.null = 20.0 must be between 0 and 1",
        ),
        ("seed = 1", 'tests.a = { parameter = "M", null = -1 }', "a.null = -1.0 must be"),
        ("seed = 1", 'search.paramter = "M"', "Did you mean 'parameter'"),
        (
            "[design]\nreleased = [1048, 844, 989]",
            "[search]\ndesign.released = [1, 9]\n[design]",
            "Only `design`",
        ),
        ("[vary]", "[models]\na.M = 0.1\n[vary]\nmodel.M = [0.1, 0.2]", "sets its own M"),
        ("[vary]", 'intervals = "none"\n[vary]', r"under \[truth\]. Move it to the top"),
        ('"rates"', "rates", "Put text in quotes"),
        ('"rates"', "\u201crates\u201d", "plain quotes"),
        ('"rates"', '"rates"\nnegative_M = TRUE', "small letters"),
        ("[1048, 844, 989]", "c(1048, 844, 989)", "square brackets"),
        ("[1048, 844, 989]", "[1,048, 844, 989]", "Write numbers as"),
        ("0.1575", "0,1575", "Write numbers as"),
        ("0.1575", ".1575", "Start a number with a digit"),
        ("0.1948", "19%", "as a fraction"),
        ("M = 0.1575", "M <- 0.1575", "with ="),
        ("M = 0.1575", "M = 0.1\nF[3] = 1", "name of a row in quotes"),
        ("M = 0.1575", "M = 0.1\nM = 0.2", "give each once"),
        ("[design]", '[design]\ntable = "C:\\Users\\x.csv"', "forward slashes"),
        ("seed = 1", "seed = \0", "not plain text"),
        ("[design]", '[design]\ntable = "x.csv"', "cannot go with design.table"),
    ],
)
def test_a_mistake_is_named_before_any_work(run, old, new, message):
    assert old in HIGH_REWARD
    with pytest.raises(jt.InputError, match=message):
        run(HIGH_REWARD.replace(old, new, 1))


def test_an_impossible_truth_is_refused(run):
    text = 'model.kind = "brownie"\ndesign.released = [9, 9]\ntruth = { S = 0.9, f = 0.9 }'
    with pytest.raises(jt.InputError, match="truth is impossible"):
        run(text)


def test_a_missing_file_or_example_is_named(tmp_path):
    with pytest.raises(jt.InputError, match="cannot be read"):
        jt.Study.load(tmp_path / "absent.toml")
    with pytest.raises(jt.InputError, match="Did you mean 'high-reward'"):
        jt.Study.load("example:high_reward")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_saved_on_windows_loads(tmp_path, encoding):
    (tmp_path / "s.toml").write_text(f"# Île\n{HIGH_REWARD}", encoding, newline="\r\n")
    assert jt.Study.load(tmp_path / "s.toml").truth["M"] == 0.1575


def test_dotted_keys_need_no_quotes(tmp_path):
    (tmp_path / "s.toml").write_text(re.sub(r'"(design.*)"', r"\1", HIGH_REWARD))
    assert jt.Study.load(tmp_path / "s.toml").vary == jt.Study.load("example:high-reward").vary


def test_paths_start_from_the_study_and_inputs_are_kept(tmp_path, cli):
    (tmp_path / "outcomes.csv").write_text("held,died,shed\n200,0,0\n")
    (tmp_path / "s.toml").write_text(
        'replicates = 5\nmodel.kind = "holding"\ndesign.table = "outcomes.csv"\n'
        "truth = { tagging_mortality = 0.3, retention = 0.8 }"
    )
    assert cli("simulate", tmp_path / "s.toml").code == 0
    assert "is an input" in cli("simulate", tmp_path / "s.toml", "--out", tmp_path).err
    assert (tmp_path / "outcomes.csv").read_text().startswith("held")


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch, cli):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "home/a").mkdir(parents=True)
    (tmp_path / "home/pens.csv").write_text("held,died,shed\n200,0,0\n")
    (tmp_path / "home/a/s.toml").write_text(
        'replicates = 5\nmodel.kind = "holding"\ndesign.table = "~/pens.csv"\n'
        "truth = { tagging_mortality = 0.3, retention = 0.8 }"
    )
    jt.simulate("~/a/s.toml", out="~/run")
    assert cli("design", "~/a/s.toml", "--out=~/plan").code == 0
    assert [path.name for path in tmp_path.iterdir()] == ["home"]


def test_arrays_serve_as_lists_and_later_changes_do_not_reach_a_study(trout):
    released = np.array([900, 900, 900])
    study = trout(design={"released": released}, vary={"design.released": pd.Series([500, 600])})
    assert jt.design(study).scenarios["tags"].tolist() == [1500, 1800]
    truth = {"F": [0.5, 0.5, 0.5]}
    study = trout(design={"released": released}, truth=truth)
    released[0], truth["F"][0] = 1, 0.1
    assert (study.design["released"], study.truth["F"]) == ([900] * 3, [0.5] * 3)


def test_varied_seeds_are_reported_and_never_overridden(pens):
    study = pens(vary={"seed": [4, 5]}, replicates=5)
    assert "with seeds 4, 5" in jt.simulate(study).summary()
    with pytest.raises(jt.InputError, match="varies its seed"):
        jt.simulate(study, seed=1)


def test_the_bundled_studies_are_those_in_sims():
    for path in example_studies().values():
        assert path.read_text() == (ROOT / "sims" / path.name).read_text()


def mutated(text, chance):
    lines = text.splitlines()
    at = chance.choice([i for i, line in enumerate(lines) if line and line[0] != "#"])
    keys = [line.partition(" = ")[0] for line in lines if " = " in line]
    key, _, value = lines[at].partition(" = ")
    cut = chance.randrange(len(lines[at]))
    inner = re.compile(r'(?<=[ \[])([\d.]+|"[^"]*")(?=[,\]]| })')
    lines[at] = chance.choice(
        [
            *[f"{key} = {chance.choice(ODD)}"] * 4,
            inner.sub(lambda m: chance.choice([m[0], chance.choice(ODD)]), lines[at]),
            f"{chance.choice(keys)} = {value}",
            f"{lines[at]}\n{chance.choice([*keys, *STRAYS])} = {chance.choice(ODD)}",
            "",
            lines[at][:cut] + chance.choice('[]".=\0é9') + lines[at][cut + 1 :],
        ]
    )
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("text", "tries"),
    [
        pytest.param(EVERYTHING, 50, id="quick"),
        pytest.param(EVERYTHING, 600, id="long", marks=pytest.mark.slow),
        pytest.param(HIGH_REWARD, 200, id="rates", marks=pytest.mark.slow),
    ],
)
def test_a_mutated_file_gives_a_result_or_our_error(tmp_path, text, tries):
    chance, refused = random.Random(tries), 0
    for _ in range(tries):
        (tmp_path / "s.toml").write_text(changed := mutated(text, chance), "utf-8")
        try:
            for run in (jt.simulate, jt.design)[: 1 + (chance.random() < 0.2)]:
                result = run(tmp_path / "s.toml", replicates=3)
                assert result.summary() and result.frames()
        except jt.InputError:
            refused += 1
        except Exception as error:
            error.add_note(changed)
            raise
    assert 0.3 * tries < refused < tries


def test_a_wrong_design_key_is_not_blamed_on_the_truth():
    design = {"standard_released": 2000, "high_reward": 200}
    study = jt.Study(model=jt.Reporting(), design=design, truth={"reporting": 0.6, "f": 0.1})
    with pytest.raises(jt.InputError, match=r"^design\.standard_released is not a setting"):
        jt.simulate(study)
