"""A posterior's figures show its own draws and priors."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxtag as jt
from jaxtag.report.catalogue import draw
from jaxtag.report.figures import posterior
from jaxtag.report.figures.view import View
from tests.inference.small_models import PONDS, Share


@pytest.fixture(scope="module")
def result():
    return jt.sample(Share(), PONDS, priors={"p": "normal(0.1, 0.2)"}, draws=300)


def test_the_trace_has_each_chain(result):
    (ax,) = draw(partial(posterior.trace, result), View(["odds"])).axes
    assert_allclose(np.ravel([line.get_ydata() for line in ax.lines]), result.draws["odds"])


def test_the_prior_is_drawn_as_it_is_cut_to_the_range(result):
    (ax,) = draw(partial(posterior.priors, result), View()).axes
    at, density = ax.lines[0].get_data()
    assert_allclose(density, stats.truncnorm(-0.5, 4.5, 0.1, 0.2).pdf(at), rtol=1e-4)
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=0.005)


@pytest.mark.slow
def test_the_command_gives_pythons_draws_and_names_its_default_priors(cli):
    words = "sample", "holding", "example:placentia-holding", "--seed", 4, "--format", "csv"
    done = cli(*words, "--prior", "retention=beta(9,1)")
    model = jt.Holding(priors={"retention": "beta(9, 1)"})
    median = jt.sample(model, "example:placentia-holding", seed=4).estimates["estimate"][0]
    assert repr(float(median)) in done.out
    assert "Default priors: tagging_mortality ~ uniform(0, 1)." in done.err
