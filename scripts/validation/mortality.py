"""The cod, lake trout, striped bass and mallard results, beside the papers' and the peers'.

Rows that need the peers' data, which are under the GPL, are left out unless those are in
../shared/peer-data.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import jaxtag as jt
from benchmarks.places import PEER_DATA, ROOT
from scripts.validation.result import Result, frame_of, furthest

REFERENCE = ROOT / "tests" / "models" / "reference"

TIMINGS = ["continuous", "start", "end", "pulse:0.5", "season:0.5,1"]
# Table 5 of Hoenig and others (1998), in the order of TIMINGS: estimates, errors and correlations
# with M.
TABLE_5 = {
    ("year", "F[1960]"): (
        [0.55, 0.50, 0.59, 0.56, 0.58],
        [0.08, 0.08, 0.08, 0.08, 0.08],
        [-0.08, -0.38, 0.15, -0.05, 0.05],
    ),
    ("year", "F[1961]"): (
        [0.70, 0.64, 0.74, 0.70, 0.72],
        [0.09, 0.08, 0.11, 0.10, 0.10],
        [0.43, 0.12, 0.59, 0.47, 0.53],
    ),
    ("year", "F[1962]"): (
        [0.43, 0.40, 0.45, 0.43, 0.44],
        [0.08, 0.06, 0.10, 0.08, 0.09],
        [0.67, 0.47, 0.75, 0.69, 0.72],
    ),
    ("year", "M"): ([0.16, 0.22, 0.11, 0.15, 0.13], [0.09, 0.11, 0.06, 0.08, 0.07], [1] * 5),
    ("constant", "F"): (
        [0.58, 0.51, 0.64, 0.59, 0.61],
        [0.06, 0.04, 0.07, 0.06, 0.07],
        [0.44, 0.11, 0.56, 0.45, 0.52],
    ),
    ("constant", "M"): ([0.23, 0.30, 0.17, 0.22, 0.19], [0.07, 0.09, 0.05, 0.07, 0.06], [1] * 5),
}


def of(frame: pd.DataFrame, parameter: str, column: str = "estimate") -> np.ndarray:
    return frame.loc[frame["parameter"] == parameter, column].to_numpy()


def cod() -> Iterator[Result]:
    table, printed = jt.example("cod"), pd.read_csv(REFERENCE / "cod-printed-estimates.csv")
    fit = jt.fit(jt.SingleRelease(), table)
    valued = printed["F"].notna().to_numpy()
    why = "The difference is systematic: see above."
    for name in ("F", "theta"):
        ours = of(fit.estimates, name)
        close = (np.abs(ours - printed[name]) <= printed[f"{name}_se"])[valued].sum()
        label = f"experiments with {name} within one printed SE"
        yield Result(label, close, printed=valued.sum(), why=why)
    finite = np.isfinite(of(fit.estimates, "F"))
    why = "The paper stars four as out of range. Three of those have a finite maximum."
    yield Result(
        "experiments without a finite F", (~finite).sum(), printed=(~valued).sum(), why=why
    )

    late = table["experiment"].astype(str).isin(["8211", "8404", "8406"])
    joint = of(jt.fit(jt.SingleRelease(a="estimate"), table[late]).estimates, "F")
    theirs = printed.query("experiment in (8211, 8404, 8406)")["F"]
    yield furthest("F where `a` must be estimated", joint, printed=theirs, within=0.005)

    types = jt.fit(jt.SingleRelease(relative_theta="estimate", shedding="estimate"), table)
    why = "The paper's value comes from a separate analysis, which it does not describe."
    for name, value, se in (("relative_theta", 1.49, 0.09), ("shedding", 0.09, 0.02)):
        label = f"{name}, plastic against internal tags"
        yield Result(label, of(types.estimates, name)[0], printed=value, within=0.005, why=why)
        yield Result(
            "its SE", of(types.estimates, name, "se")[0], printed=se, within=0.005, why=why
        )

    lower = of(jt.fit(jt.SingleRelease(M=0.1), table).estimates, "F")[finite]
    change = np.median(lower - of(fit.estimates, "F")[finite])
    why = "The text has the sign reversed: returns fix F + M, so a lower M must raise F."
    yield Result("median change in F at M = 0.1", change, printed=-0.1, within=0.05, why=why)

    shorter = jt.fit(jt.SingleRelease(years=4), table).estimates
    change = 100 * np.mean(of(shorter, "u") / of(fit.estimates, "u") - 1)
    yield Result("mean change in u with four years, %", change, printed=2.3, within=0.05)
    complete = table[pd.to_datetime(table["date"]).dt.year.between(1962, 1984)]
    F = [
        of(jt.fit(jt.SingleRelease(log_linear=on), complete).estimates, "F") for on in (True, False)
    ]
    why = f"The paper does not list its 84 experiments. We take the {len(F[0])} of 1962 to 1984."
    change = np.mean(F[0] - F[1])
    yield Result("mean change in F, log-linear check", change, printed=-0.045, within=5e-4, why=why)


def cod_by_scipy() -> Iterator[Result]:
    fit = jt.fit(jt.SingleRelease(), jt.example("cod"))
    peer = pd.read_csv(REFERENCE / "cod-scipy-estimates.csv")
    inside = (fit.statistics["status"] == "ok").to_numpy()
    for name in ("F", "theta"):
        for label, ours, theirs in ((name, "estimate", name), ("its SE", "se", f"{name}_se")):
            found = of(fit.estimates, name, ours)[inside]
            yield furthest(label, found, peer=peer[theirs][inside], within=5e-5)
    yield furthest("log-likelihood", fit.statistics["loglik"], peer=peer["loglik"], within=1e-5)


def lake_trout() -> Iterator[Result]:
    vary = {"timing": TIMINGS, "F": ["year", "constant"]}
    fit = jt.fit(jt.Rates(reporting=0.18), jt.example("lake-trout-3-years"), vary=vary)
    found, printed = [], []
    for (F, name), columns in TABLE_5.items():
        for timing, row in zip(TIMINGS, zip(*columns, strict=True), strict=True):
            matrix, keys = fit.correlation(timing=timing, F=F), fit.estimates[["timing", "F"]]
            own = fit.estimates[(keys == [timing, F]).all(axis=1)].iloc[matrix.index.get_loc(name)]
            found.append((own["estimate"], own["se"], matrix.loc[name, "M"]))
            printed.append(row)
    why = "The cause is unknown. Our SEs match a separate SciPy fit's."
    labels = ("Table 5: F and M", "SE", "correlation")
    for label, ours, theirs in zip(labels, np.transpose(found), np.transpose(printed), strict=True):
        yield furthest(label, ours, printed=theirs, within=0.005, why=why)

    windows = jt.fit(jt.Rates(windows="3-10"), jt.example("lake-trout"))
    whole = of(windows.estimates.query("window == 10"), "reporting").item()
    yield Result("ten years: reporting", whole, printed=0.19, within=0.005)
    failed = (windows.statistics["status"] == "not_converged").sum()
    at_one = windows.estimates.query("window == 3 and parameter == 'reporting' and estimate == 1")
    why = f"In {len(at_one)} three-year windows the maximum is at reporting = 1, and is flagged."
    yield Result("Figure 1: windows that do not converge", failed, printed=2, why=why)


def lake_trout_by_fishmethods() -> Iterator[Result]:
    five = jt.fit(jt.Rates(reporting=0.18), jt.example("lake-trout").iloc[:5, :7])
    yield Result("five years: M", of(five.estimates, "M").item(), peer=0.128521, within=2e-5)
    se = of(five.estimates, "M", "se").item()
    yield Result("five years: SE of M", se, peer=0.040898, within=2e-5)
    loglik = five.statistics["loglik"].item()
    yield Result("five years: log-likelihood", loglik, peer=-2101.06983, within=1e-5)
    chi_square = five.goodness["chi_square"].item()
    yield Result("five years: chi-square", chi_square, peer=8.10, within=0.005)

    three = jt.example("lake-trout-3-years")
    peer = {"year": 0.178, "constant": 0.322, "blocks:1960,1961": 0.130, "blocks:1960,1962": 0.370}
    found = jt.compare(
        [jt.fit(jt.Rates(F=F, reporting=0.18), three) for F in peer], c_hat="pearson"
    )
    yield furthest("QAICc weights", found.models["weight"], peer=[*peer.values()], within=5e-4)
    for column, value in (("estimate", 0.1764), ("se", 0.1438)):
        ours = of(found.averages, "M", column).item()
        yield Result(f"model average of M: {column}", ours, peer=value, within=5e-5)


def striped_bass() -> Iterator[Result]:
    folder = PEER_DATA / "striped-bass"
    fates = ("harvested", "released")
    table = pd.concat(pd.read_csv(folder / f"{fate}.csv").assign(fate=fate) for fate in fates)
    estimates, statistics, weights = (
        pd.read_csv(folder / f"fishmethods-{name}.csv", index_col="model")
        for name in ("estimates", "statistics", "weights")
    )
    models = {
        "j1": {},
        "j2": {"M": "constant"},
        "j3": {"FA": "constant"},
        "j4": {"F": "blocks:1991,1995,2000"},
    }
    known = {"reporting": 0.43, "hooking_mortality": 0.09, "M": "blocks:1991,2000"}
    fits = {name: jt.fit(jt.Rates(**known | own), table) for name, own in models.items()}

    ours, peer, tight = fits["j1"], estimates.loc["j1_tight"], statistics.loc["j1_tight"]
    loglik = ours.statistics["loglik"].item()
    yield Result("log-likelihood, at a tight tolerance", loglik, peer=-tight["nll"], within=1e-3)

    why = "fishmethods squares the hooking mortality in one covariance."
    for label, names, column, within in [
        ("F, FA, M, Z and S", ["F", "FA", "M", "Z", "S"], "estimate", 1e-5),
        ("SE of F, FA and M", ["F", "FA", "M"], "se", 1e-5),
        ("SE of Z and S", ["Z", "S"], "se", 1e-5),
    ]:
        found, theirs = (
            np.concatenate([of(frame, name, column) for name in names])
            for frame in (ours.estimates, peer)
        )
        yield furthest(label, found, peer=theirs, within=within, why=why)

    goodness, empty = ours.goodness.iloc[0], ours.cells.query("observed == 0")
    why = f"fishmethods leaves out the {len(empty)} cells without returns. We keep them."
    yield Result("chi-square", goodness["chi_square"], peer=tight["chisq"], within=0.05, why=why)
    yield Result("its df", goodness["df"], peer=tight["df"], why=why)
    rest = goodness["chi_square"] - empty["expected"].sum()
    yield Result("chi-square without those cells", rest, peer=tight["chisq"], within=0.05)
    why = "The two pool different cells: we pool leftward until each pool expects 2."
    pooled = goodness["pooled_chi_square"]
    yield Result("pooled chi-square", pooled, peer=tight["pooled_chisq"], within=0.05, why=why)
    yield Result("its df, pooled", goodness["pooled_df"], peer=tight["pooled_df"], why=why)

    short = "At its default tolerance fishmethods stops short of the maximum."
    compared = jt.compare(fits, c_hat=weights["Global.chat"].iloc[0]).models.set_index("model")
    theirs = -statistics.loc[compared.index, "nll"]
    yield furthest("log-likelihoods", compared["loglik"], peer=theirs, within=1e-4, why=short)
    theirs = weights.loc[compared.index, "QAICc.Wgts"]
    yield furthest("QAICc weights", compared["weight"], peer=theirs, within=5e-4)


def mallards() -> Iterator[Result]:
    adults = pd.read_csv(PEER_DATA / "mallard" / "recoveries.csv").query("group == 'Adult'")
    fit = jt.fit(jt.Brownie(S="constant", f="constant"), adults)
    yield Result("constant S", of(fit.estimates, "S").item(), peer=0.634458, within=2e-5)
    yield Result("its SE", of(fit.estimates, "S", "se").item(), peer=0.014639, within=2e-5)
    yield Result("constant f", of(fit.estimates, "f").item(), peer=0.069839, within=2e-5)
    yield Result("log-likelihood", fit.statistics["loglik"].item(), peer=-4329.11929, within=1e-4)


def rows() -> pd.DataFrame:
    sources = {
        "Cod: Myers, Barrowman and Hoenig (1995)": cod,
        "Cod: a separate SciPy fit": cod_by_scipy,
        "Lake trout: Hoenig and others (1998)": lake_trout,
        "Lake trout: fishmethods": lake_trout_by_fishmethods,
    }
    if PEER_DATA.is_dir():
        sources |= {
            "Striped bass: fishmethods": striped_bass,
            "Adult mallards: fishmethods": mallards,
        }
    return frame_of(sources)
