"""A user's own models, small enough to have closed forms and to compile quickly."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import jaxtag as jt

PONDS = pd.DataFrame(
    {
        "pond": range(1, 11),
        "released": [60, 80, 50, 120, 90, 70, 40, 100, 110, 65],
        "returns": [9, 30, 6, 41, 12, 25, 4, 22, 39, 10],
    }
)
SCHEMA = jt.Schema([jt.Column("pond"), jt.Column("released"), jt.Column("returns", "count")])


class ShareEquations(jt.Equations):
    def expected(self, p, data):
        return {"returns": jt.Binomial(data["released"], p["p"])}

    def derived(self, p, data):
        return {"odds": p["p"] / (1 - p["p"])}


@dataclass(frozen=True, kw_only=True, repr=False)
class Share(jt.Model):
    """returns ~ Binomial(released, p)"""

    schema = SCHEMA

    def problem(self, rows):
        return jt.Problem(
            ShareEquations(),
            parameters=[jt.Parameter("p", scale="logit")],
            derived=[jt.Derived("odds")],
            data={"released": rows["released"]},
            counts={"returns": rows.counts("returns", keys=["pond"])},
        )


@dataclass(frozen=True, kw_only=True, repr=False)
class RandomShare(Share):
    """The same, with a normal effect of each pond on the logit of p."""

    def problem(self, rows):
        p = jt.Parameter("p", scale="logit", keys={"pond": rows["pond"]}, formula="~ (1 | pond)")
        return replace(super().problem(rows), parameters=[p], derived=[])


class ProductEquations(jt.Equations):
    def expected(self, p, data):
        return {"returns": jt.Poisson(data["released"] * p["rate"] * p["reporting"])}


@dataclass(frozen=True, kw_only=True, repr=False)
class Product(jt.Model):
    """returns ~ Poisson(released rate reporting), of which the data give only the product."""

    schema = SCHEMA
    known: float = np.nan

    def problem(self, rows):
        reporting = jt.Parameter("reporting", scale="logit", fixed=self.known)
        return jt.Problem(
            ProductEquations(),
            parameters=[jt.Parameter("rate"), reporting],
            data={"released": rows["released"]},
            counts={"returns": rows.counts("returns", keys=["pond"])},
        )


def row(result, name):
    return result.estimates.set_index("parameter").loc[name]
