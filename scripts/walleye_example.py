"""Write the tutorial's simulated workbook: `python -m scripts.walleye_example`.

Single fish are followed from tagging to death, with no code from the package. The lake, the rates
and the clerical faults are all invented.
"""

from pathlib import Path

import numpy as np
import pandas as pd

# Chosen for a typical draw, in which the intervals hold the true M and reporting rate.
SEED = 4
FILE = Path(__file__).parents[1] / "jaxtag" / "tables" / "data" / "walleye.xlsx"
TITLE = "Simulated walleye tagging records. No real fish or lake is behind them."
YEARS = np.arange(2015, 2025)
STANDARD_TAGS, HIGH_REWARD_TAGS = 350, 50
M, REPORTING = 0.2, 0.55
MEDIAN_F, SD_OF_LOG_F = 0.3, 0.25
DAYS_IN_YEAR = 365.25


def true_F() -> pd.Series:
    """F in each fishing year, which runs from 1 April."""
    effects = np.random.default_rng([SEED, 0]).normal(0, SD_OF_LOG_F, len(YEARS))
    return pd.Series(MEDIAN_F * np.exp(effects), YEARS)


def releases(stream: np.random.Generator) -> pd.DataFrame:
    """Fish are tagged on the spawning run, in the first week of April."""
    rewards = [10] * STANDARD_TAGS + [100] * HIGH_REWARD_TAGS
    year = np.repeat(YEARS, len(rewards))
    days = pd.to_timedelta(stream.integers(0, 7, len(year)), "D")
    dates = pd.to_datetime([f"{each}-04-01" for each in year]) + days
    return pd.DataFrame(
        {
            "Tag No": [f"W{number:05}" for number in range(1, len(year) + 1)],
            "Date tagged": dates.sort_values(),
            "Length (cm)": np.round(38 + stream.gamma(4, 3, len(year))).astype(int),
            "Reward": np.concatenate([stream.permutation(rewards) for _ in YEARS]),
        }
    )


def date_caught(tagged: pd.Timestamp, F: pd.Series, stream: np.random.Generator) -> object:
    """The day on which an angler takes the fish. None if it dies naturally or outlives the data."""
    now = tagged
    for year in YEARS[tagged.year <= YEARS]:
        year_end = pd.Timestamp(year + 1, 4, 1)
        to_death = stream.exponential(1 / (F[year] + M)) * DAYS_IN_YEAR
        if to_death < (year_end - now).days:
            is_caught = stream.random() < F[year] / (F[year] + M)
            return now + pd.Timedelta(days=int(to_death)) if is_caught else None
        now = year_end
    return None


def recaptures(fish: pd.DataFrame, stream: np.random.Generator) -> pd.DataFrame:
    F = true_F()
    caught = pd.to_datetime([date_caught(tagged, F, stream) for tagged in fish["Date tagged"]])
    is_reported = (fish["Reward"] == 100) | (stream.random(len(fish)) < REPORTING)
    returned = pd.DataFrame({"Tag No": fish["Tag No"], "Date caught": caught})[is_reported]
    returned = returned.dropna().sort_values(["Date caught", "Tag No"], ignore_index=True)
    returned["Date caught"] = returned["Date caught"].dt.date
    returned["Caught from"] = stream.choice(["boat", "shore"], len(returned), p=[0.8, 0.2])
    return returned


def with_faults(returned: pd.DataFrame, stream: np.random.Generator) -> pd.DataFrame:
    """Twenty anglers recall only the month, four no date, and three tags are misread."""
    returned = returned.astype(object)
    month_only, undated, misread = np.split(stream.choice(len(returned), 27, False), [20, 24])
    months = [f"{date:%Y-%m}" for date in returned.loc[month_only, "Date caught"]]
    returned.loc[month_only, "Date caught"] = months
    returned.loc[undated, "Date caught"] = "UNK"
    returned.loc[misread, "Tag No"] = ["W8" + tag[2:] for tag in returned.loc[misread, "Tag No"]]
    return returned


def sheets() -> dict[str, pd.DataFrame]:
    stream = np.random.default_rng([SEED, 1])
    fish = releases(stream)
    returned = with_faults(recaptures(fish, stream), stream)
    fish["Date tagged"] = fish["Date tagged"].dt.date
    return {"Releases": fish, "Recaptures": returned}


def write(file: Path) -> None:
    with pd.ExcelWriter(file, engine="openpyxl") as book:
        for name, frame in sheets().items():
            frame.to_excel(book, sheet_name=name, startrow=2, index=False)
            book.sheets[name]["A1"] = TITLE
            for column in "ABCD":
                book.sheets[name].column_dimensions[column].width = 14


if __name__ == "__main__":
    write(FILE)
