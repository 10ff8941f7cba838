"""The 28-parameter catch-and-release model of striped bass, as a SciPy user's script."""

import sys

import pandas as pd

from benchmarks.reference import optimise, rates

fit = optimise.fit(rates.catch_and_release(pd.read_csv(sys.argv[1])))
print(pd.DataFrame({"estimate": fit.x, "se": fit.se}).to_string(), fit.loglik)
