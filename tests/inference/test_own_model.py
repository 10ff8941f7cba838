"""A user's own model gets everything that ours do."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxtag as jt
from tests.models.oracles import statistic, values

TABLE = pd.DataFrame({"time": [0, 1, 2, 3, 4], "returns": [72, 44, 8, 9, 4]})


class Decay(jt.Equations):
    def expected(self, p, data):
        return {"returns": jt.Poisson(data["released"] * p["f"] * jnp.exp(-p["Z"] * data["time"]))}

    def derived(self, p, data):
        return {"S": jnp.exp(-p["Z"])}


@dataclass(frozen=True, kw_only=True)
class Curve(jt.Model):
    schema = jt.Schema([jt.Column("time"), jt.Column("returns", "count")])
    released: float = 1048.0
    equations: type = Decay

    def problem(self, rows):
        return jt.Problem(
            self.equations(),
            parameters=[jt.Parameter("f", scale="logit", start=0.1), jt.Parameter("Z")],
            derived=[jt.Derived("S", scale="logit")],
            data={"time": rows["time"], "released": self.released},
            counts={"returns": rows.counts("returns", keys=["time"])},
        )


@pytest.fixture(scope="module")
def glm():
    return sm.GLM(TABLE["returns"], sm.add_constant(TABLE["time"]), sm.families.Poisson()).fit()


def test_it_equals_a_poisson_glm(glm):
    fit = jt.fit(Curve(), TABLE)
    assert values(fit, "Z") == pytest.approx(-glm.params["time"])
    assert values(fit, "Z", "se") == pytest.approx(glm.bse["time"], rel=1e-5)
    assert values(fit, "S") == pytest.approx(np.exp(glm.params["time"]))
    assert statistic(fit, "aic") == pytest.approx(glm.aic)
    assert_allclose(fit.cells["deviance_residual"], glm.resid_deviance, rtol=1e-5)


def test_its_options_vary_and_it_can_be_drawn_from():
    f = values(jt.fit(Curve(), TABLE, vary={"released": [1000.0, 2000.0]}), "f")
    assert f[0] == pytest.approx(2 * f[1])
    fit = jt.fit(Curve(), TABLE)
    Z = values(jt.fit(Curve(), fit.simulate(2000)), "Z")
    assert Z.std() == pytest.approx(values(fit, "Z", "se").item(), rel=0.1)


def test_its_loglik_is_public(glm):
    parameters = {"f": np.exp(glm.params["const"]) / 1048, "Z": -glm.params["time"]}
    with jax.enable_x64(True):
        found = jax.jit(Curve.loglik)(parameters, Curve().arrays(TABLE))
    assert float(found) == pytest.approx(glm.llf)


@pytest.mark.parametrize(
    ("method", "body", "message"),
    [
        ("expected", lambda p: {"counts": jt.Poisson(p["f"])}, "dict in which 'returns' is a"),
        ("expected", lambda p: jt.Poisson(p["f"]), "dict in which 'returns' is a"),
        ("expected", lambda p: {"returns": p["f"]}, "is a jt.Poisson"),
        ("expected", lambda p: {"returns": jt.Poisson(jnp.ones(3))}, r"\(3,\), but .* \(5,\)"),
        ("expected", lambda p: {"returns": jt.Poisson(np.exp(p["Z"]))}, "Use jax.numpy"),
        ("derived", lambda p: {}, "returns no 'S'"),
        ("derived", lambda p: {"S": jnp.ones(5)}, "Give its jt.Derived `keys`"),
    ],
)
def test_a_slip_in_the_equations_is_explained(method, body, message):
    equations = type("Slip", (Decay,), {method: lambda self, p, data: body(p)})
    with pytest.raises(jt.InputError, match=message) as in_fit:
        jt.fit(Curve(equations=equations), TABLE)
    study = jt.Study(model=Curve(equations=equations), design=TABLE, truth={"f": 0.1, "Z": 0.5})
    with pytest.raises(jt.InputError) as in_study:
        jt.simulate(study)
    assert in_study.value.problems == in_fit.value.problems


@pytest.mark.parametrize("model", [Curve, jt.Model(), TABLE])
def test_the_first_argument_must_be_a_model(model):
    with pytest.raises(jt.InputError, match="must be a model"):
        jt.fit(model, TABLE)
