"""The high-reward design with the SciPy reference."""

from time import perf_counter

import numpy as np

from benchmarks.peers.files import read_study, report
from benchmarks.reference import optimise, rates
from benchmarks.reference.brownie import Recoveries

released, returns = read_study()
high, cohort = np.divmod(np.arange(len(released)), returns.shape[2])
began = perf_counter()
fits = [optimise.fit(rates.of_arrays(Recoveries(released, cohort, r), high > 0)) for r in returns]
report(np.array([[fit.loglik, *fit.x, *fit.se] for fit in fits]), perf_counter() - began)
