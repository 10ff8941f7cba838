"""Simulated fish, each of which knows its own story, and the two files that record them."""

import datetime
import random
from types import SimpleNamespace

ONE_DAY = datetime.timedelta(1)


def simulate(seed, size=250):
    rng, school = random.Random(seed), []
    starts = {f"E{n}": datetime.date(1995 + n % 3, rng.randint(1, 11), 10) for n in range(1, 12, 2)}
    for number in range(size):
        experiment = rng.choice(list(starts))
        released, tags = starts[experiment] + rng.randrange(9) * ONE_DAY, rng.choice([1, 2])
        days = rng.choice([0, 365, 366, *(int(rng.expovariate(1 / 400)) for _ in range(9))])
        fish = SimpleNamespace(
            tag_number=f"{number:05}",
            experiment=experiment,
            released=released,
            length=rng.randrange(350, 900) / 10,
            group=rng.choice(["Île", "Tromsø"]),
            tag_type=rng.choice(["disc", "t-bar"]),
            tags=tags,
            reward="high" if tags == 1 and rng.random() < 0.3 else "standard",
            region=rng.choice(["3K", "3L"]),
            days=days if rng.random() < 0.5 else None,
            gear=rng.choice(["trap", "trawl"]),
            fate=rng.choice(["harvested", "released"]),
            found_in=rng.choice(["3K", "3L", "3Ps"]),
            tags_returned=rng.randint(1, tags),
        )
        fish.caught = None if fish.days is None else released + days * ONE_DAY
        school.append(fish)
    return school


def records(school):
    """The rows of the two tables, headers first."""
    described = ["experiment", "length", "group", "tag_type", "tags", "reward", "region"]
    releases = [["Tag No.", "Date", *described]]
    releases += [[f.tag_number, f.released, *(vars(f)[n] for n in described)] for f in school]
    recaptures = [["TAG_ID", "Recapture date", "gear", "fate", "region", "tags_returned"]]
    recaptures += [
        [f.tag_number, f.caught, f.gear, f.fate, f.found_in, f.tags_returned]
        for f in sorted(school, key=lambda f: f.length)
        if f.caught
    ]
    return releases, recaptures
