"""The folder that the study programs read and write."""

import json
import sys
from pathlib import Path

import numpy as np

from benchmarks.reference.optimise import Floats


def read_study() -> tuple[Floats, Floats]:
    """The releases, and the returns as data set by cohort by year."""
    folder, n = Path(sys.argv[1]), int(sys.argv[2])
    released = np.loadtxt(folder / "released.csv")
    returns = np.loadtxt(folder / "returns.csv", delimiter=",", max_rows=n)
    return released, returns.reshape(n, len(released), -1)


def report(fits: Floats, seconds: float, compiling: float = 0.0) -> None:
    np.savetxt(Path(sys.argv[1]) / "fits.csv", fits, delimiter=",")
    print(json.dumps({"seconds": seconds, "compiling": compiling}))
