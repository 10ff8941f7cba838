"""How often a sparse data set fails, and whether SciPy ever finds a higher maximum."""

import numpy as np

import jaxtag as jt
from benchmarks.processes import serve
from benchmarks.reference import optimise
from benchmarks.sparse_tables import FAMILIES

STARTS = 5
SLACK = 1e-6


def measure(name: str, sets: str, checked: str) -> dict[str, float]:
    stream = np.random.default_rng(2026)
    model, data, reference = FAMILIES[name](stream, int(sets))
    is_drawn = isinstance(data, jt.Draws)
    statistics = jt.fit(model, data, by=None if is_drawn else "set", intervals="wald").statistics
    answers = statistics[statistics["status"].isin(["ok", "boundary"])].head(int(checked))
    shortfalls = []
    for label, loglik in zip(answers.iloc[:, 0], answers["loglik"], strict=True):
        table = data.table(label) if is_drawn else data[data["set"] == int(label)]
        shortfalls.append(optimise.best_of(reference(table), STARTS, stream) - loglik)
    return {
        **statistics["status"].value_counts().to_dict(),
        "checked": len(shortfalls),
        "beaten": int(np.sum(np.array(shortfalls) > SLACK)),
        "matched": int(np.sum(np.abs(shortfalls) < 1e-3)),
        "shortfall": max(shortfalls),
    }


if __name__ == "__main__":
    serve({"measure": measure})
