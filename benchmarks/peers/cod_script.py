"""What `jaxtag fit single-release FILE` does, as a SciPy user's script."""

import sys

import numpy as np
import pandas as pd

from benchmarks.reference import optimise, single_release

rows = []
for name, table in pd.read_csv(sys.argv[1]).groupby("experiment"):
    (theta, u), (theta_se, u_se), loglik = optimise.fit(single_release.likelihood(table))
    rows.append((name, theta, theta_se, u, u_se, -np.log1p(-u), u_se / (1 - u), loglik))
columns = ["experiment", "theta", "theta_se", "u", "u_se", "F", "F_se", "loglik"]
print(pd.DataFrame(rows, columns=columns).to_string())
