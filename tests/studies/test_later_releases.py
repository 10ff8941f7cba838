"""A folder written today resumes whatever a later release changes inside."""

import json
import shutil
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.models.options import number, numbers
from jaxtag.studies import simulate
from jaxtag.studies.analyse import plan
from jaxtag.studies.execute import workers
from jaxtag.studies.spec import digest


@pytest.fixture
def begun(pens, tmp_path, monkeypatch):
    """A study, and its result in three pieces in `tmp_path`."""
    monkeypatch.setattr(simulate, "piece_size", lambda job: 100)
    study = pens(mortality=0.12345, replicates=300)
    return study, jt.simulate(study, out=tmp_path)


def forbid_work(monkeypatch):
    monkeypatch.setattr(workers, "compute", lambda *_: pytest.fail("a piece was computed again"))


def shift_centres(monkeypatch):
    """A truth such as 0.12345 rounds either way, by its last digit."""
    centres = plan._centres
    monkeypatch.setattr(plan, "_centres", lambda fittings: centres(fittings) + 1e-4)


def test_another_piece_size_loses_nothing(begun, tmp_path, monkeypatch):
    monkeypatch.setattr(simulate, "piece_size", lambda job: 7)
    monkeypatch.setattr(simulate, "MAX_PIECES", 10)
    forbid_work(monkeypatch)
    pd.testing.assert_frame_equal(jt.simulate(begun[0], out=tmp_path).measures, begun[1].measures)


def test_other_last_digits_do_not_move_the_stored_means(begun, tmp_path, monkeypatch):
    study, first = begun
    longer = jt.simulate(study, replicates=400)
    shift_centres(monkeypatch)
    extended = jt.simulate(study, out=tmp_path, replicates=400)
    pd.testing.assert_frame_equal(extended.measures, longer.measures, check_exact=True)
    forbid_work(monkeypatch)
    resumed = jt.simulate(study, out=tmp_path)
    pd.testing.assert_frame_equal(resumed.measures, first.measures, check_exact=True)


def test_pieces_about_other_centres_are_never_added_up(begun, tmp_path, monkeypatch):
    (tmp_path / "manifest.json").unlink()
    shift_centres(monkeypatch)
    found = jt.simulate(begun[0], out=tmp_path).measures
    np.testing.assert_allclose(found["value"], begun[1].measures["value"], rtol=1e-9)


def test_another_release_is_named(begun, tmp_path, monkeypatch, capsys):
    release = json.loads((tmp_path / "manifest.json").read_text())["jaxtag"]
    monkeypatch.setattr("jaxtag.version.__version__", "99.0")
    forbid_work(monkeypatch)
    jt.simulate(begun[0], out=tmp_path)
    assert f"begun by jaxtag {release}" in capsys.readouterr().err


def test_a_new_option_at_its_default_is_the_same_model(monkeypatch):
    @dataclass(frozen=True, kw_only=True, eq=False, repr=False)
    class Later(jt.Holding):
        plain: float = 0.0
        absent: float | None = field(default=None, metadata={"parse": number()})
        parsed: float = field(default=1, metadata={"parse": numbers(number())})
        made: list = field(default_factory=list)

    monkeypatch.setattr(digest, "is_ours", lambda thing: True)
    today, later = digest.digest(jt.Holding(retention=0.8)), Later(retention=0.8)
    assert digest.digest(later) == today
    for change in ({"plain": 1}, {"absent": 0}, {"parsed": 2}, {"made": [1]}):
        assert digest.digest(replace(later, **change)) != today


def test_a_folder_from_before_auto_intervals_goes_on_with_wald_and_says_so(tmp_path, monkeypatch):
    stored = Path(__file__).parent / "format-1-default-intervals"
    out, study = shutil.copytree(stored / "run", tmp_path / "run"), stored / "study.toml"
    longer = jt.simulate(study, out=out, replicates=100)
    wald = jt.simulate(replace(jt.Study.load(study), intervals="wald"), replicates=100)
    pd.testing.assert_frame_equal(longer.measures, wald.measures)
    assert not jt.simulate(study, replicates=100).measures.equals(wald.measures)
    forbid_work(monkeypatch)
    resumed = jt.simulate(study, out=out)
    np.testing.assert_allclose(
        resumed.measures["value"], pd.read_csv(stored / "measures.csv")["value"]
    )
    assert any("goes on with the Wald intervals" in text for text in resumed.warnings())


def test_a_folder_with_random_effects_a_prior_and_a_family_resumes(tmp_path, monkeypatch):
    stored = Path(__file__).parent / "format-1-random-effects"
    forbid_work(monkeypatch)
    out = shutil.copytree(stored / "run", tmp_path / "run")
    resumed = jt.simulate(stored / "study.toml", out=out, estimates=True)
    wanted = pd.read_csv(stored / "measures.csv")["value"]
    np.testing.assert_allclose(resumed.measures["value"], wanted)
    assert resumed.estimates.query("parameter == 'f'")["truth"].nunique() == 10
