"""The user's own codes act alike in Python, in commands and in studies."""

import io

import pandas as pd
import pytest

import jaxtag as jt

RATES = jt.Rates(reporting=0.18)
CODED = """Lake,Disposition,Year tagged,Tagged,1960,1961,1962,Total returns,sex,sex
Cayuga,1,1960,1048,72,44,8,5,f,2
Cayuga,1,1961,844,none,74,30,5,f,2
Cayuga,1,1962,989,none,none,54,5,f,2
Seneca,9,1962,many,none,none,2,5,f,2
"""
CODES = {
    "recode": {"fate": {1: "harvested"}},
    "where": {"lake": ["cayuga"]},
    "ignore": ["Total returns"],
    "missing": ["none"],
}
FLAGS = ["--recode", "fate=1:harvested", "--where", "lake=cayuga", "--missing", "none"]
FLAGS += ["--ignore", "Total returns"]


@pytest.fixture
def coded(tmp_path):
    (path := tmp_path / "coded.csv").write_text(CODED)
    return path


def natural_mortality(estimates):
    return estimates.query("parameter == 'M'")["estimate"].item()


def test_in_python(coded, tmp_path):
    fits = [jt.fit(RATES, jt.read(coded, **CODES)), jt.fit(RATES, pd.read_csv(coded), **CODES)]
    for fit in fits:
        assert natural_mortality(fit.estimates) == pytest.approx(0.1575, abs=1e-4)
        assert "Lake in where, Disposition as fate, Year tagged as release_year" in fit.summary()
    report = jt.write_report(fits[1], tmp_path / "out").read_text("utf-8")
    assert "Not used: sex, sex.1, Total returns." in report
    assert "missing=[&#x27;none&#x27;]" in report


def test_on_the_command_line(cli, coded):
    code, out, err = cli("fit", "rates", coded, "--reporting", "0.18", *FLAGS, "--format", "csv")
    assert code == 0
    assert natural_mortality(pd.read_csv(io.StringIO(out))) == pytest.approx(0.1575, abs=1e-4)
    assert "Not used: sex [column 9], sex [column 10], Total returns." in err
    for flag, text in [("--recode", "fate=1"), ("--where", "cayuga")]:
        assert f"Write {flag} as in" in cli("fit", "rates", coded, flag, text).err


def test_in_a_study(coded):
    (file := coded.with_name("study.toml")).write_text(
        '[model]\nkind = "rates"\nreporting = 0.18\n[truth.fit]\nfile = "coded.csv"\n'
        'recode = {fate = {1 = "harvested"}}\nwhere = {lake = ["cayuga"]}\nmissing = ["none"]\n'
    )
    study = jt.Study.load(file)
    assert study.table(1)["released"].tolist() == [1048, 844, 989]
    trout = jt.example("lake-trout-3-years").assign(Undated=[3, 0, 1])
    counted = jt.Study(model=RATES, truth={"fit": trout})
    assert "'Undated' seems to count fish" in " ".join(jt.design(counted).warnings())
    assert str(coded) in study._inputs()
    file.write_text(file.read_text().replace("where", "wher"))
    with pytest.raises(jt.InputError, match="Did you mean 'where'"):
        jt.Study.load(file).table(1)


def test_a_code_that_finds_no_use_is_named(coded):
    notes = jt.read(coded, missing="UNK", recode={"lake": {"Erie": "x"}}).attrs["notes"]
    assert notes == ["missing: no cell holds 'UNK'.", "recode lake: no cell holds 'Erie'."]
    with pytest.raises(jt.InputError, match=r"ignore names 'pond'.* has 'Lake', 'Disposition'"):
        jt.read(coded, ignore="pond")
    with pytest.raises(jt.InputError, match=r"could be 'sex \[column 9\]' or"):
        jt.read(coded, where={"sex": "f"})
    with pytest.raises(jt.InputError, match="recode must give"):
        jt.read(coded, recode={"K": "harvested"})


def test_codes_that_differ_in_case_and_numbers_as_codes():
    frame = pd.DataFrame({"code": ["r", "R", "k", None], "size": [50, -999, 61.5, -999]})
    pairs = {"r": "retained", "R": "released", "K": "kept", "": "kept"}
    read = jt.read(frame, recode={"code": pairs}, missing=[-999])
    assert read["code"].tolist() == ["retained", "released", "kept", "kept"]
    assert read["size"].dropna().tolist() == [50, 61.5]
    assert frame["size"].min() == -999


def test_codes_act_before_histories_are_added_up():
    content = "ch,freq,sex,site\n1000,7,f,a\n1000,5,f,b\n1100,2,f,b\n1000,9,m,a\n"
    table = jt.read(io.StringIO(content), ignore="site", where={"sex": "f"})
    assert table[["released", "1"]].to_numpy().tolist() == [[14, 2]]


def test_an_unused_column_stops_no_fit():
    trout = jt.example("lake-trout-3-years")
    odd = trout.assign(age="U", depth=[1, float("inf"), 2])
    assert natural_mortality(jt.fit(RATES, odd).estimates) == pytest.approx(0.1575, abs=1e-4)
    long = trout.melt(["release_year", "released"], var_name="year", value_name="returns").dropna()
    long["effort"] = range(len(long))
    assert "Not used: effort." in jt.fit(RATES, long).summary()
    with pytest.raises(jt.InputError, match="'effort': '1' differs"):
        jt.fit(jt.Rates(reporting=0.18, F="~ effort"), long)


def test_an_unread_column_of_fates_is_a_warning_of_the_fit():
    trout = jt.example("lake-trout-3-years").assign(Outcome=["kept", "released", "kept"])
    assert "give --columns fate=Outcome" in jt.fit(RATES, trout).warnings()[0]
    assert jt.fit(RATES, trout, ignore="Outcome").warnings() == []


def test_banding_ages_in_a_table():
    young, adult = (jt.example("lake-trout-3-years").assign(age=age) for age in ("HY", "AHY"))
    coded = pd.concat([young, adult], ignore_index=True)
    model = jt.Brownie(S="age", f="constant")
    plain = coded.replace({"HY": "young", "AHY": "adult"})
    pd.testing.assert_frame_equal(*(jt.fit(model, each).estimates for each in (coded, plain)))


def test_time_at_liberty_in_months():
    table = pd.DataFrame({"Months at liberty": [3, 18], "one_tag": [1, 5], "two_tags": [9, 5]})
    assert jt.TagLoss().table(table)["time"].tolist() == [0.25, 1.5]
