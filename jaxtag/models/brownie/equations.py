"""Brownie's and Seber's models: S and f of `recoveries/equations.py` are the parameters.

Brownie and others (1985), as in Hoenig, Barrowman, Hearn and Pollock (1998), equation 1.

    P_ij = S_i ... S_(j-1) f_j       Brownie's form, in which phi is 1
    f_j = (1 - S_j) r_j              Seber's form
    Z = -log S
    N_j = harvest_j reporting_j / f_j

After the last release, in year I, a model with S and f free in every year can estimate only the
products Sf_j = S_I ... S_(j-1) f_j. Each then takes the place of f_j, and those S are 1.

p, each (stratum, cohort, year) with size 1 where it does not vary
    S, and f or r. Sf, if there are such products.

data, beside `released` and `returns`, and only with Sf
    last_or_late    (stratum, 1, year)    j >= I
    late            (stratum, 1, year)    j > I
"""

import jax.numpy as jnp

from jaxtag.engine.problem import Arrays
from jaxtag.models.recoveries.equations import Fates, RecoveryEquations, abundance


class BrownieEquations(RecoveryEquations):
    def fates(self, p: Arrays, data: Arrays) -> Fates:
        S = p["S"]
        f = (1 - S) * p["r"] if "r" in p else p["f"]
        if "Sf" in p:
            S, f = jnp.where(data["last_or_late"], 1.0, S), jnp.where(data["late"], p["Sf"], f)
        return Fates(S, f[:, :, None, :], jnp.ones((1, 1)))

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        values = {"Z": -jnp.log(data["levels"]["S"])}
        if "r" in p:
            values["f"] = (1 - p["S"]) * p["r"]
        if "harvest" in data:
            values["N"] = abundance((p | values)["f"][None], data)
        return values
