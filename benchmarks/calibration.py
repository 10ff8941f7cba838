"""Do the default intervals cover, and do the default tests keep their size?

Each cell is a design and a truth, simulated with default options, or with c_hat="auto" where the
truth is overdispersed. Every replicate counts: one without an interval is a miss. Each cell tests
one value against its true value, and some also test a simpler model that is true.
"""

import argparse
import sys
from dataclasses import replace
from typing import Any

import pandas as pd

import jaxtag as jt
from benchmarks.places import ROOT
from scripts.markdown import replace_block, table

PAGE = ROOT / "docs/calibration.md"
LEAST_COVERAGE, GREATEST_SIZE = 0.92, 0.07
LENGTHS = list(range(30, 81, 10))


def cell(
    kind: str,
    design: dict[str, Any],
    truth: dict[str, Any],
    tested: tuple[str, float],
    options: dict[str, Any] | None = None,
    *,
    null: dict[str, Any] | None = None,
    **settings: Any,
) -> jt.Study:
    """`tested` is a value and its truth, and `null` the options of a simpler, true model."""
    tests: dict[str, Any] = {"value": {"parameter": tested[0], "null": tested[1]}}
    if null:
        tests["model"] = {"null": null}
    if "dispersion" in truth:
        settings["c_hat"] = "auto"
    model = {"kind": kind, **(options or {})}
    return jt.Study(model=model, design=design, truth=truth, tests=tests, **settings)


def rates(years: int, tags: int, options: Any = None, truth: Any = (), **more: Any) -> jt.Study:
    """F is 0.3 and M 0.2. Reporting is 0.5, and known unless `options` say otherwise."""
    truth = {"F": 0.3, "M": 0.2, "reporting": 0.5, **dict(truth)}
    design = {"released": [tags] * years, **more.pop("design", {})}
    options = {"reporting": 0.5} if options is None else options
    tested = more.pop("tested", ("M", truth["M"]))
    return cell("rates", design, truth, tested, options, **more)


def brownie(years: int, tags: int, S: float, truth: Any = (), **more: Any) -> jt.Study:
    truth = {"S": S, "f": 0.08, **dict(truth)}
    design = {"released": [tags] * years}
    return cell("brownie", design, truth, ("S[2]", S), null={"S": "constant"}, **more)


def single_release(tags: int, theta: float, **truth: Any) -> jt.Study:
    truth = {"F": 0.6, "theta": theta, **truth}
    return cell("single-release", {"released": tags}, truth, ("F", 0.6))


def selectivity(curve: str, tags: int, tested: str, **truth: Any) -> jt.Study:
    design = {"length": LENGTHS, "released": tags, "experiments": 4}
    return cell(
        "selectivity", design, {"f": 0.2, **truth}, (tested, truth[tested]), {"curve": curve}
    )


def reporting(tags: int, high_reward: int, rate: float, experiments: int, **truth: Any) -> jt.Study:
    design = {"released": [tags] * experiments, "high_reward": high_reward}
    # A rate for each experiment would leave no degrees of freedom for c-hat.
    options = {"reporting": "constant"} if truth else {}
    truth = {"reporting": rate, "f": 0.2, **truth}
    return cell("reporting", design, truth, ("reporting", rate), options)


def tag_loss(returns: int, retention: float, **truth: Any) -> jt.Study:
    design = {"time": [0.1, 0.3, 0.5, 0.75, 1, 1.5, 2, 3], "returns": returns}
    truth = {"retention": retention, "shedding": 0.3, **truth}
    return cell("tag-loss", design, truth, ("shedding", 0.3))


def holding(held: int) -> jt.Study:
    truth = {"tagging_mortality": 0.08, "retention": 0.95}
    return cell("holding", {"held": held}, truth, ("tagging_mortality", 0.08))


def exploitation(tags: int, high_reward: int) -> jt.Study:
    design = {"released": [tags] * 3, "high_reward": high_reward, "days_at_liberty": 100}
    return cell("exploitation", design, {"u": 0.15, "reporting": 0.7}, ("reporting", 0.7))


def stock_size(tags: int, **truth: Any) -> jt.Study:
    options = {"catch": "example:placentia-catch", "reporting": 0.7}
    design = {"released": [tags] * 5}
    return cell("stock-size", design, {"N0": 2.5e7, **truth}, ("N0", 2.5e7), options)


def migration(**truth: Any) -> jt.Study:
    """The paper's releases and estimates."""
    study = jt.Study.load(ROOT / "sims/migration.toml")
    return replace(
        study,
        truth=study.truth | truth,
        vary=None,
        intervals="auto",
        c_hat="auto" if truth else None,
        tests={"value": {"parameter": "movement[q21]", "null": 0.54}},
    )


def random_years(years: int, tags: int, sd_S: float, sd_f: float) -> jt.Study:
    """The simpler model, of a constant S, is true only where sd_S is 0."""
    return cell(
        "brownie",
        {"released": [tags] * years},
        {"mean_S": 0.6, "mean_f": 0.08, "sd_S": sd_S, "sd_f": sd_f},
        ("mean_S", 0.6),
        {"S": YEARS, "f": YEARS},
        null=None if sd_S else {"S": "constant"},
        parameters=["S[1]", "S[4]", f"S[{years - 1}]", "f[4]", "mean_S", "mean_f", "sd_S", "sd_f"],
    )


def random_F(years: int, tags: int, formula: str, sd: float) -> jt.Study:
    options, measured = {"F": formula, "reporting": 0.5}, ["F[2]", f"F[{years}]", "M", "sd_F"]
    truth = {"mean_F": 0.3, "M": 0.2, "sd_F": sd}
    design = {"released": [tags] * years}
    return cell("rates", design, truth, ("M", 0.2), options, parameters=measured)


YEARS = "~ (1 | year)"
OVER = {"dispersion": 2.5}
CONSTANT_F = {"F": "constant"}
ENDS_AND_MIDDLE = ["M", "F[1]", "F[13]", "F[25]"]
CELLS = {
    "rates, 3 years of 1,000": lambda: rates(3, 1000, null=CONSTANT_F),
    "rates, 3 years of 4,000": lambda: rates(3, 4000, null=CONSTANT_F),
    "rates, 5 years of 100": lambda: rates(5, 100, null=CONSTANT_F),
    "rates, 5 years of 20,000": lambda: rates(5, 20_000, null=CONSTANT_F),
    "rates, 5 years of 3,000": lambda: rates(5, 3000, null=CONSTANT_F),
    "rates, 5 years of 500, M 0.05": lambda: rates(5, 500, truth={"M": 0.05}),
    "rates, 5 years of 500, reporting estimated": lambda: rates(5, 500, {}, null=CONSTANT_F),
    "rates, 10 years of 2,000, reporting estimated": lambda: rates(
        10, 2000, {}, {"F": [0.15, 0.45] * 5}, parameters=["M", "reporting", "F[1]", "F[6]"]
    ),
    "rates, 3 years of 1,000 and 50 high-reward": lambda: rates(
        3, 1000, {}, design={"high_reward": 50}
    ),
    "rates, 10 years of 300, a trend in F": lambda: rates(
        10,
        300,
        {"F": "~ Year", "reporting": 0.5},
        {"beta_F[Year]": 0.05},
        tested=("beta_F[Year]", 0.05),
        parameters=["M", "beta_F"],
    ),
    "rates, 4 years of 300 at 4 ages, logistic selectivity": lambda: rates(
        4,
        300,
        {
            "reporting": 0.5,
            "F": "constant",
            "selectivity": "age",
            "curve": "logistic",
            "max_age": 6,
        },
        {"A50": 3, "selection_range": 2},
        design={"ages": [2, 3, 4, 5]},
        parameters=["F", "M", "A50", "selection_range", "selectivity"],
    ),
    "rates, 5 years of 200, c 2.5": lambda: rates(5, 200, truth=OVER, null=CONSTANT_F),
    "rates, 25 years of 300, c 2.5": lambda: rates(
        25, 300, truth=OVER, null=CONSTANT_F, parameters=ENDS_AND_MIDDLE
    ),
    "Brownie, 5 years of 100": lambda: brownie(5, 100, 0.6),
    "Brownie, 5 years of 1,200": lambda: brownie(5, 1200, 0.6),
    "Brownie, 5 years of 3,000": lambda: brownie(5, 3000, 0.6),
    "Brownie, 5 years of 500, S 0.9": lambda: brownie(5, 500, 0.9),
    "Brownie, 12 years of 500, c 2.5": lambda: brownie(
        12, 500, 0.6, OVER, parameters=["S[2]", "S[11]", "f[1]", "f[6]"]
    ),
    "Brownie, random years, 8 of 300, sd 0.3 and 0.2": lambda: random_years(8, 300, 0.3, 0.2),
    "Brownie, random years, 8 of 3,000, sd 0.5 and 0.3": lambda: random_years(8, 3000, 0.5, 0.3),
    "Brownie, random years, 12 of 800, sd 0 and 0.15": lambda: random_years(12, 800, 0, 0.15),
    "rates, random years, 10 of 500, sd 0.3": lambda: random_F(10, 500, YEARS, 0.3),
    "rates, random walk, 10 of 200, sd 0.15": lambda: random_F(10, 200, "~ walk(year)", 0.15),
    "single release of 100": lambda: single_release(100, 0.4),
    "single release of 3,000": lambda: single_release(3000, 0.4),
    "single release of 500, theta 0.95": lambda: single_release(500, 0.95),
    "single release of 1,500, theta 0.85": lambda: single_release(1500, 0.85),
    "single release of 1,000, c 2.5": lambda: single_release(1000, 0.4, **OVER),
    "selectivity, free, 100 a class": lambda: cell(
        "selectivity",
        {"length": LENGTHS, "released": 100, "experiments": 4},
        {"f": 0.2, "selectivity": [0.1, 0.3, 0.6, 1, 0.5, 0.2]},
        ("selectivity[40]", 0.3),
    ),
    "selectivity, logistic, 50 a class": lambda: selectivity(
        "logistic", 50, "L50", L50=50, selection_range=12
    ),
    "selectivity, dome, 25 a class": lambda: selectivity("dome", 25, "peak", peak=60, spread=15),
    "selectivity, dome near the last class, 25 a class": lambda: selectivity(
        "dome", 25, "peak", peak=78, spread=15
    ),
    "selectivity, late logistic, 50 a class": lambda: selectivity(
        "logistic", 50, "L50", L50=65, selection_range=20
    ),
    "selectivity, narrow dome, 25 a class": lambda: selectivity(
        "dome", 25, "peak", peak=60, spread=8
    ),
    "selectivity, narrow dome, 50 a class, c 2.5": lambda: selectivity(
        "dome", 50, "peak", peak=60, spread=8, **OVER
    ),
    "selectivity, dome, 300 a class, c 2.5": lambda: selectivity(
        "dome", 300, "peak", peak=60, spread=15, **OVER
    ),
    "reporting, 200 and 30 high-reward": lambda: reporting(200, 30, 0.6, 1),
    "reporting 0.95, 3 of 1,000 and 200": lambda: reporting(1000, 200, 0.95, 3),
    "reporting, 8 of 1,000 and 200, c 2.5": lambda: reporting(1000, 200, 0.6, 8, **OVER),
    "tag loss, 80 returns": lambda: tag_loss(10, 0.9),
    "tag loss, 800 returns, retention 0.99": lambda: tag_loss(100, 0.99),
    "tag loss, 2,400 returns, c 2.5": lambda: tag_loss(300, 0.9, **OVER),
    "holding 50": lambda: holding(50),
    "holding 1,000": lambda: holding(1000),
    "exploitation, 3 of 200 and 30": lambda: exploitation(200, 30),
    "exploitation, 3 of 3,000 and 500": lambda: exploitation(3000, 500),
    "stock size, 5 of 100": lambda: stock_size(100),
    "stock size, 5 of 1,000, c 7": lambda: stock_size(1000, dispersion=7),
    "migration, the paper's": migration,
    "migration, the paper's, c 2.07": lambda: migration(dispersion=2.07),
}


def _about(truth: float, fits: pd.DataFrame) -> pd.DataFrame:
    """Where each replicate has a truth of its own, its results moved with that to `truth`."""
    shift = fits["truth"] - truth if "truth" in fits else 0.0
    return fits.assign(**{name: fits[name] - shift for name in ("estimate", "lower", "upper")})


def calibrate(study: jt.Study, replicates: int, seed: int = 1) -> dict[str, float]:
    """The worst coverage and size among the cell's values, and its intervals' typical width."""
    result = jt.simulate(study, replicates=replicates, seed=seed, estimates=True)
    measures, fits = result.measures, result.estimates
    values = measures[measures["measure"] == "truth"]
    # A selectivity of 1 by definition has no interval, and is no estimate.
    rows = [
        (truth, _about(truth, own[own["flag"] != "fixed"]))
        for truth, (_, own) in zip(
            values["value"], fits.groupby(fits.index // replicates), strict=True
        )
    ]
    found = pd.DataFrame(
        {
            "coverage": ((own["lower"] <= truth + 1e-12) & (truth - 1e-12 <= own["upper"])).mean(),
            "width": (own["upper"] - own["lower"]).median(),
            "spread": own["estimate"].quantile(0.975) - own["estimate"].quantile(0.025),
            "missing": (own["lower"].isna() | own["upper"].isna()).mean(),
            "profile": (own["interval"] == "profile").mean(),
        }
        for truth, own in rows
        if len(own) > replicates / 2
    )
    outcomes = result.outcomes.set_index("status")["count"]
    return {
        "bound": outcomes["boundary"] / outcomes.sum(),
        "profile": found["profile"].mean(),
        "coverage": found["coverage"].min(),
        "most": found["coverage"].max(),
        "width": (found["width"] / found["spread"])[found["spread"] > 0].median(),
        "missing": found["missing"].max(),
        "size": measures.loc[measures["measure"] == "size", "value"].max(),
    }


def _merged(new: str) -> str:
    """The new table, with the page's own rows for the cells that were not run."""
    lines = [*PAGE.read_text("utf-8").splitlines(), *new.splitlines()]
    by_name = {line.split(" | ")[0].removeprefix("| "): line for line in lines}
    return "\n".join([*new.splitlines()[:2], *(by_name[name] for name in CELLS if name in by_name)])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cells whose names have one of these")
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--write", action="store_true", help=f"put the table in docs/{PAGE.name}")
    options = parser.parse_args()
    rows, missed = [], []
    for name, study in CELLS.items():
        if options.words and not any(word in name for word in options.words):
            continue
        found = calibrate(study(), options.replicates)
        if not (found["coverage"] >= LEAST_COVERAGE and found["size"] <= GREATEST_SIZE):
            missed.append(name)
        rows.append(
            {
                "design": name,
                "on a bound, %": f"{100 * found['bound']:.0f}",
                "profile, %": f"{100 * found['profile']:.0f}",
                "no interval, %": f"{100 * found['missing']:.1f}",
                "coverage, %": f"{100 * found['coverage']:.1f} to {100 * found['most']:.1f}",
                "width": f"{found['width']:.2f}",
                "size, %": f"{100 * found['size']:.1f}",
            }
        )
        print(*rows[-1].values(), sep=" | ", flush=True)
    if options.write:
        replace_block(PAGE, "calibration", _merged(table(rows)))
    if missed:
        sys.exit(f"Below their level: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
