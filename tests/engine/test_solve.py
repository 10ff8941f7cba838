from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtag.engine.batch import group, stack
from jaxtag.engine.families import Binomial, Poisson
from jaxtag.engine.problem import Counts, Derived, Equations, Parameter, Problem
from jaxtag.engine.solver.profiles import profile
from jaxtag.engine.solver.solve import solve
from jaxtag.engine.solver.status import Flag, Status
from tests.engine.toys import decay, shares

NAN = np.nan


def solved(*problems, **options):
    return solve(stack(problems), **options)


@pytest.mark.parametrize("solver", ["newton", "bfgs"])
def test_two_counts_give_the_closed_form(solver):
    found = solved(decay([40, 10, NAN, NAN]), solver=solver)
    a, b = 0.4, np.log(4)
    covariance = np.array([[a * a / 40, a / 40], [a / 40, 1 / 40 + 1 / 10]])
    slopes = np.array([[1, 0], [0, 1], [1 / (1 + b), -a / (1 + b) ** 2]])
    assert (found.status, found.k) == (Status.ok, 2)
    assert_allclose(found.values[0], [a, b, a / (1 + b)], rtol=1e-6)
    assert_allclose(found.se[0] ** 2, np.diag(slopes @ covariance @ slopes.T), rtol=1e-5)


def test_an_estimate_lands_on_its_bound_and_the_other_errors_are_conditional():
    found = solved(decay([10, 20, 30, 40]), decay([150, 50, NAN, NAN]))
    assert (found.status == Status.boundary).all() and (found.k == 2).all()
    assert found.values[0, 1] == 0 and found.values[1, 0] == 1
    assert found.flags[:, :2].tolist() == [[Flag.none, Flag.boundary], [Flag.boundary, Flag.none]]
    assert_allclose(found.values[:, :2], [[0.25, 0], [1, np.log(2)]])
    assert_allclose(found.se[:, :2], [[10 / 400, NAN], [NAN, 50**-0.5]])


def test_a_fixed_parameter_is_flagged_and_not_counted():
    found = solved(decay([40, 10, NAN, NAN], b=np.log(2)))
    assert (found.status, found.k) == (Status.ok, 1)
    assert_allclose(found.values[0, 0], 50 / 150)
    assert found.flags[0, 1] == Flag.fixed and np.isnan(found.se[0, 1])


def test_empty_and_unobserved_data_sets_have_no_answer():
    found = solved(decay([0, 0, 0, 0]), decay([NAN] * 4))
    assert (found.status == Status.no_data).all() and np.isnan(found.values).all()


@dataclass(frozen=True)
class Product(Equations):
    def expected(self, p, data):
        return {"y": Poisson(jnp.stack([p["a"] * p["b"], p["c"]]))}

    def derived(self, p, data):
        return {"ab": p["a"] * p["b"]}


def test_a_ridge_is_named_and_what_it_leaves_estimable_is_reported():
    parameters = [Parameter(name, start=2.0) for name in "abc"]
    counts = {"y": Counts(np.array([25.0, 9.0]))}
    found = solved(
        Problem(Product(), parameters=parameters, derived=[Derived("ab")], counts=counts)
    )
    assert (found.status, found.k) == (Status.not_identified, 2)
    assert found.flags[0].tolist() == [Flag.not_identified] * 2 + [Flag.none] * 2
    assert_allclose([found.values[0], found.se[0]], [[NAN, NAN, 9, 25], [NAN, NAN, 3, 5]], 1e-6)


@dataclass(frozen=True)
class TwoPeaks(Equations):
    """The chance peaks near x = 1, and higher near x = 4."""

    def expected(self, p, data):
        bumps = 0.3 * jnp.exp(-((p["x"] - 1) ** 2)) + 0.6 * jnp.exp(-((p["x"] - 4) ** 2))
        return {"y": Binomial(1.0, bumps)}


def test_a_vague_local_maximum_gives_way_to_a_higher_one():
    parameters = [Parameter("x", start=0.3)]
    found = solved(Problem(TwoPeaks(), parameters=parameters, counts={"y": Counts(np.ones(()))}))
    assert found.status == Status.ok
    assert_allclose([found.values[0, 0], np.exp(found.loglik[0])], [4, 0.6], atol=1e-3)


@pytest.mark.parametrize("size", [20, 200])
def test_many_parameters_give_the_closed_form(size):
    trials = np.arange(size) + 10
    successes = np.random.default_rng(size).binomial(trials, 0.3)
    successes[:2] = 0, trials[1]
    found, p = solve(shares(successes, trials)), successes / trials
    assert (found.status, found.k) == (Status.boundary, size)
    assert_allclose(found.values[0], p, atol=1e-8)
    assert_allclose(found.se[0, 2:], np.sqrt(p * (1 - p) / trials)[2:], rtol=1e-6)


@pytest.mark.parametrize("rise", [3.84, 25.0])
def test_profile_limits_hold_at_a_bound_and_very_near_one(rise):
    successes, trials = np.array([0.0, 1.0, 60.0]), np.full(3, 200.0)
    batch = shares(successes, trials)
    limits = profile.limits(batch, solve(batch), np.ones((1, 3), bool), np.array([rise]), 1)
    (lower,), (upper,) = limits

    def loglik(p):
        return successes * np.log(np.maximum(p, 1e-300)) + (trials - successes) * np.log1p(-p)

    assert lower[0] == 0 and 0 < lower[1] < 0.005 < upper[1]
    assert_allclose(2 * (loglik(successes / trials) - loglik(upper)), rise, rtol=1e-4)
    assert_allclose(2 * (loglik(successes / trials) - loglik(lower))[1:], rise, rtol=1e-4)


def test_parameters_whose_levels_mean_different_things_are_not_stacked():
    def with_keys(**keys):
        plain = decay([5, 4, 3, 2])
        parameters = [plain.parameters[0], Parameter("b", keys=keys)]
        return Problem(plain.equations, parameters=parameters, data=plain.data, counts=plain.counts)

    assert len(group([with_keys(year=[1]), with_keys(year=[1, 2, 3, 4])])) == 1
    assert len(group([with_keys(age=[1]), with_keys(year=[1, 2, 3, 4])])) == 2
