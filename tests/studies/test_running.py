"""However a study is run, stopped or stored, its measures are the same."""

import errno
import json
import shutil
import socket
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.engine.backend import compiler
from jaxtag.studies import simulate
from jaxtag.studies.execute import checkpoint, pieces, workers
from jaxtag.tables.writing import to_csv

STORED = Path(__file__).parent / "format-1"
PENS = """\
replicates = 120_000
model.kind = "holding"
design.held = 200
truth = { tagging_mortality = 0.3, retention = 0.8 }
vary."truth.retention" = [0.8, 0.99]
"""


def assert_same(result, other):
    for name, frame in other.frames().items():
        pd.testing.assert_frame_equal(result.frames()[name], frame, check_exact=True)


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.fixture
def computed(monkeypatch):
    """The pieces that are computed on threads from now on."""
    calls = []

    def compute(jobs, bundle, *rest):
        calls.extend((start, stop) for _, start, stop in bundle)
        return pieces.compute(jobs, bundle, *rest)

    monkeypatch.setattr(workers, "compute", compute)
    return calls


@pytest.fixture
def small(trout, monkeypatch):
    """Ten pieces, some of them binned, and the result of one plain thread."""
    monkeypatch.setattr(simulate, "piece_size", lambda job: 200)
    monkeypatch.setattr(pieces, "EXACT_REPLICATES", 400)
    study = trout(vary={"design.high_reward_fraction": [0.01, 0.05]}, replicates=900)
    return study, jt.simulate(study, threads=1)


@pytest.fixture(scope="module")
def long_run(tmp_path_factory):
    file = tmp_path_factory.mktemp("study") / "pens.toml"
    file.write_text(PENS)
    return file, jt.simulate(file, threads=1)


def test_threads_change_nothing(small):
    assert_same(jt.simulate(small[0], threads=2), small[1])


@pytest.mark.parametrize(("intervals", "resamples"), [("auto", 1000), ("bootstrap", 20)])
def test_scenarios_fitted_together_give_what_each_gives_alone(
    trout, monkeypatch, intervals, resamples
):
    study = trout(
        vary={"design.high_reward_fraction": [0.01, 0.05], "truth.M": [0.05, 0.2]},
        tests={"M": {"parameter": "M", "null": 0.1}, "steady": {"null": {"F": "constant"}}},
        intervals=intervals,
        bootstrap_replicates=resamples,
        replicates=10,
    )
    fitted, lengths = pieces._fitted, []
    monkeypatch.setattr(pieces, "_fitted", lambda *own: lengths.append(len(own[0])) or fitted(*own))
    together = jt.simulate(study, threads=1, estimates=True)
    assert lengths == [4]
    monkeypatch.setattr(pieces, "BUNDLE", 1)
    assert_same(jt.simulate(study, threads=1, estimates=True), together)
    assert lengths == [4, 1, 1, 1, 1]


@pytest.mark.parametrize(
    "changes",
    [
        {"model": {"priors": {"M": "lognormal(0.3, 0.1)"}}},
        {"vary": {"model.priors": [{"M": "lognormal(0.1, 0.1)"}, {"M": "lognormal(0.3, 0.1)"}]}},
        pytest.param(
            {"vary": {"derive.x": ["M * 2", "M * 3"], "level": [0.8, 0.9]}, "derive": {"x": "M"}},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_last_scenario_of_a_design_is_fitted_as_its_replay_is(trout, changes):
    study = trout(replicates=2, intervals="wald", **changes)
    kept = jt.simulate(study, estimates=True).estimates.query("replicate == 2")
    last = kept["scenario"].iloc[-1]
    own = kept[(kept["scenario"] == last) & kept["parameter"].isin(["M", "x"])]
    again = study.replay(2, scenario=last).estimates.query("parameter in ['M', 'x']")
    np.testing.assert_allclose(own[["estimate", "upper"]], again[["estimate", "upper"]], rtol=1e-6)


def test_bundles_are_no_larger_than_a_piece_or_a_workers_share():
    short = [pieces.Piece(scenario, 0, 1000) for scenario in range(100)]
    for threads in (1, 2, 7, 30, 64):
        found = pieces.bundles(short, [20_000] * 100, threads)
        assert [piece for bundle in found for piece in bundle] == short
        assert max(map(len, found)) <= min(20, -(-100 // threads))


def test_shards_are_gathered_and_a_missing_one_is_named(small, tmp_path, computed, capsys):
    study, plain = small
    assert [jt.simulate(study, out=tmp_path, shard=own) for own in ("3/3", (1, 3))] == [None] * 2
    assert len(computed) == 7
    assert_same(jt.simulate(study, out=tmp_path), plain)
    assert len(computed) == 10 and "computes: 2/3." in capsys.readouterr().err
    assert_same(jt.simulate(study, out=tmp_path), plain)
    assert len(computed) == 10 and not capsys.readouterr().err


def test_more_replicates_extend_a_run(small, tmp_path, computed):
    study, plain = small
    short = jt.simulate(study, out=tmp_path, replicates=500)
    computed.clear()
    assert_same(jt.simulate(study, out=tmp_path), plain)
    assert sorted(set(computed)) == [(400, 600), (600, 800), (800, 900)]
    assert_same(jt.simulate(study, out=tmp_path, replicates=500), short)


def test_estimates_can_be_asked_for_later(small, tmp_path):
    jt.simulate(small[0], out=tmp_path)
    kept = jt.simulate(small[0], out=tmp_path, estimates=True)
    assert_same(kept, small[1])
    assert_same(jt.simulate(small[0], out=tmp_path, estimates=True), kept)
    assert len(kept.estimates) == 2 * 5 * 900


def test_damaged_pieces_are_recomputed(small, tmp_path, computed):
    jt.simulate(small[0], out=tmp_path)
    files = sorted(tmp_path.glob("pieces/*/*.npz"))
    for file in files:
        with np.load(file, allow_pickle=False) as arrays:
            assert all(arrays[name].dtype != object for name in arrays)
    flipped = bytearray(files[0].read_bytes())
    flipped[len(flipped) // 2] ^= 1
    files[0].write_bytes(flipped)
    files[1].write_bytes(files[1].read_bytes()[:-100])
    files[2].write_bytes(b"")
    files[3].write_bytes(files[8].read_bytes())
    computed.clear()
    assert_same(jt.simulate(small[0], out=tmp_path), small[1])
    assert len(computed) == 4


def test_a_full_disk_loses_nothing(small, tmp_path, monkeypatch, computed):
    write = checkpoint.write_atomically

    def write_a_few(path, content):
        if len(list(tmp_path.glob("pieces/*/*"))) == 4:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(checkpoint, "write_atomically", write_a_few)
        jt.simulate(small[0], out=tmp_path)
    computed.clear()
    assert_same(jt.simulate(small[0], out=tmp_path), small[1])
    assert len(computed) == 6


def test_another_studys_folder_is_refused_and_untouched(pens, tmp_path):
    jt.simulate(pens(replicates=50), out=tmp_path)
    before = contents(tmp_path)
    others = [pens(seed=1), pens(held=201), pens(mortality=0.31), pens(level=0.9)]
    others += [pens(vary={"seed": [0, 1]}), pens(model=jt.Holding(retention=0.8))]
    for other in others:
        with pytest.raises(jt.InputError, match="different study"):
            jt.simulate(other, out=tmp_path)
    assert contents(tmp_path) == before
    jt.simulate(replace(pens(replicates=50), model=jt.Holding()), out=tmp_path)
    for damaged in ("{", "[]"):
        (tmp_path / "manifest.json").write_text(damaged)
        with pytest.raises(jt.InputError, match="different study"):
            jt.simulate(others[0], out=tmp_path)
        jt.simulate(pens(replicates=50), out=tmp_path)
        assert contents(tmp_path) == before
    (tmp_path / "manifest.json").write_text('{"format": 2}')
    with pytest.raises(jt.InputError, match="Upgrade"):
        jt.simulate(pens(), out=tmp_path)


def test_other_results_never_replace_a_simulations(pens, tmp_path, cli):
    study = ("example:high-reward", "--replicates", 5, "--out", tmp_path)
    jt.simulate(study[0], replicates=5, out=tmp_path)
    before = contents(tmp_path)
    for other in (["design", *study], ["simulate", *study, "--replay", 1, "--scenario", 1]):
        assert "holds a simulation" in cli(*other).err
    with pytest.raises(jt.InputError, match="holds a simulation"):
        jt.write_report(jt.simulate(pens(replicates=5)), tmp_path)
    assert contents(tmp_path) == before


def test_an_edited_table_is_a_different_study(pens, tmp_path):
    table = tmp_path / "pens.csv"
    table.write_text("held,died,shed\n200,0,0\n")
    jt.simulate(pens(design={"table": table}, replicates=10), out=tmp_path)
    table.write_text("held,died,shed\n300,0,0\n")
    with pytest.raises(jt.InputError, match="different study"):
        jt.simulate(pens(design={"table": table}), out=tmp_path)


def test_a_label_never_becomes_a_path(pens, tmp_path):
    jt.simulate(pens(scenarios=[{"name": "../../escape"}], replicates=10), out=tmp_path / "a/b")
    assert len(contents(tmp_path)) == 2 and not list(tmp_path.rglob("*escape*"))


def test_a_folder_of_format_1_still_opens(tmp_path, computed):
    """Never regenerate the stored folder: users have folders like it."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    result = jt.simulate(tmp_path / "study.toml", out=tmp_path / "run")
    assert not computed and json.loads((STORED / "run/manifest.json").read_text())["format"] == 1
    expected = pd.read_csv(STORED / "measures.csv")
    for again in (result, jt.simulate(tmp_path / "study.toml")):
        found = again.measures.merge(expected[["scenario", "parameter", "measure"]])
        np.testing.assert_allclose(found["value"], expected["value"], rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_a_killed_command_resumes(long_run, tmp_path, cli):
    file, plain = long_run
    arguments = ["simulate", str(file), "--out", str(tmp_path), "--format", "csv"]
    longer = [sys.executable, "-m", "jaxtag", *arguments, "--replicates", "100000000"]
    with subprocess.Popen(longer, cwd=Path(__file__).parents[2]) as process:
        while process.poll() is None and len(list(tmp_path.glob("pieces/*/*.npz"))) < 3:
            time.sleep(0.02)
        assert process.poll() is None
        process.kill()
    done = cli(*arguments)
    assert done.code == 0 and done.out == (tmp_path / "measures.csv").read_text()
    assert done.out == to_csv(plain.measures)


@pytest.mark.slow
def test_dask_gives_the_same_though_a_worker_dies(long_run, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    file, plain = long_run
    write, killed = checkpoint.Checkpoint.write, []
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    ) as cluster:

        def write_and_kill(self, piece, tally):
            if not killed:
                cluster.workers[0].auto_restart = False
                killed.append(cluster.workers[0].process.process)
                cluster.sync(killed[0].kill)
            write(self, piece, tally)

        monkeypatch.setattr(checkpoint.Checkpoint, "write", write_and_kill)
        assert_same(jt.simulate(file, scheduler=cluster.scheduler_address, out=tmp_path), plain)
        assert killed[0].exitcode == -9
        with distributed.Client(cluster) as client:
            few = jt.simulate(file, scheduler=client, replicates=100)
            assert client.status == "running"
    assert_same(few, jt.simulate(file, replicates=100))


def test_a_scheduler_that_does_not_answer_is_named(pens, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 0.2)
    with socket.socket() as silent, pytest.raises(jt.InputError, match="No Dask scheduler"):
        silent.bind(("127.0.0.1", 0))
        jt.simulate(pens(), scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")


def test_a_grid_of_values_compiles_once(pens, monkeypatch):
    jt.simulate(pens(replicates=20))
    built, build = [], compiler._build
    monkeypatch.setattr(compiler, "_build", lambda kernel: built.append(kernel) or build(kernel))
    monkeypatch.setattr(compiler.disk, "_folder", None)
    vary = {"design.held": range(200, 210), "truth.retention": np.linspace(0.5, 0.8, 10)}
    assert len(jt.simulate(pens(vary=vary, replicates=20)).scenarios) == 100
    assert not built


def test_the_progress_bar_goes_to_standard_error(cli):
    done = cli("simulate", "example:high-reward", "--replicates", 25, "--progress")
    assert "100 of 100 replicates, time left" in done.err and "time left" not in done.out


def test_the_command_shards_saves_and_replays(cli, tmp_path):
    study = ("simulate", "example:high-reward", "--replicates", 10)
    shard = cli(*study, "--shard", "1/2", "--out", tmp_path, "--estimates")
    assert (shard.code, shard.out) == (0, "") and "Shard 1/2 is done" in shard.err
    whole = cli(*study, "--out", tmp_path, "--estimates", "--format", "json")
    assert "2/2" in whole.err and len(pd.read_csv(tmp_path / "estimates.csv")) == 4 * 5 * 10
    saved = [
        r for r in json.loads(whole.out)["estimates"] if (r["scenario"], r["replicate"]) == (3, 4)
    ]
    replay = json.loads(cli(*study, "--replay", 4, "--scenario", 3, "--format", "json").out)
    assert replay["estimates"][0]["estimate"] == pytest.approx(saved[0]["estimate"])
    assert len(replay["table"]) == 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--shard", "1/2"], "give `out`"),
        (["--shard", "0/2"], "I from 1 to N"),
        (["--shard", "3/2"], "I from 1 to N"),
        (["--shard", "two"], "I from 1 to N"),
        (["--replicates", "0"], "replicates"),
        (["--replicates", "10000000", "--estimates", "--format", "json"], "limit"),
        (["--estimates"], "--out"),
        (["--scenario", "1"], "--replay"),
        (["--replay", "1", "--shard", "1/2"], "leave out --shard"),
        (["--replay", "1", "--scenario", "9"], "no scenario"),
    ],
)
def test_bad_options_exit_2(cli, arguments, message):
    done = cli("simulate", "example:high-reward", *arguments)
    assert (done.code, done.out) == (2, "") and message in done.err


def test_bootstrap_intervals_are_those_of_each_replicates_own_fit(pens, pick, monkeypatch):
    monkeypatch.setattr(simulate, "piece_size", lambda job: 20)
    study = pens(intervals="bootstrap", bootstrap_replicates=400, replicates=40)
    result = jt.simulate(study, estimates=True)
    own = pick(result.estimates, parameter="tagging_mortality", replicate=27)
    alone = pick(study.replay(27).estimates, parameter="tagging_mortality")
    assert (own["lower"], own["upper"]) == pytest.approx((alone["lower"], alone["upper"]))
    width = pick(result.measures, parameter="tagging_mortality", measure="interval_width")
    assert width["value"] == pytest.approx(2 * 1.96 * (0.3 * 0.7 / 200) ** 0.5, rel=0.05)


def test_changed_random_numbers_are_named(pens, tmp_path, monkeypatch, capsys):
    study = pens(truth={"tagging_mortality": 0.3, "retention": 0.8, "dispersion": 2}, replicates=9)
    jt.simulate(study, out=tmp_path)
    study.replay(3, folder=tmp_path)
    assert not capsys.readouterr().err
    monkeypatch.setattr(checkpoint, "streams", lambda: "others")
    jt.simulate(study, out=tmp_path)
    assert "whose random numbers differ" in capsys.readouterr().err
    with pytest.raises(jt.InputError, match="never fitted"):
        study.replay(3, folder=tmp_path)


@pytest.mark.slow
def test_a_cluster_that_cannot_serve_says_why(pens, monkeypatch, capsys):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 1)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "processes": False,
        "protocol": "tcp",
    }
    one = distributed.LocalCluster(n_workers=1, worker_dashboard_address="127.0.0.1:0", **local)
    with one as cluster, monkeypatch.context() as patch:
        # The worker shares this process, and its jaxtag keeps the real version.
        patch.setattr(workers, "version", type("Later", (), {"__version__": "99"}))
        with pytest.raises(jt.InputError, match="machine has 99"):
            jt.simulate(pens(), scheduler=cluster.scheduler_address)
    with distributed.LocalCluster(n_workers=0, **local) as cluster:
        wait = workers.wait

        def stop_scheduler(*arguments):
            cluster.sync(cluster.scheduler.close)
            return wait(*arguments)

        monkeypatch.setattr(workers, "wait", stop_scheduler)
        with pytest.raises(jt.InputError, match=r"was lost.*has been kept"):
            jt.simulate(pens(), scheduler=cluster.scheduler_address)
    assert "no workers. Waiting" in capsys.readouterr().err
