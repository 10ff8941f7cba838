"""What selectivity and the Placentia Bay models are held against: statsmodels and the peers.

The files reference/placentia-printed-*.csv are Tables 2, 4, 7a and 7b of Brattey and Cadigan
(1998), Canadian Stock Assessment Secretariat Research Document 98/20.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.stats import chi2

import jaxtag as jt
from tests.models.oracles import maximise

#: The losses that the paper takes as known.
LOSSES = {"shedding": 0.876, "tagging_mortality": 0.05}
PIKE_LENGTHS = {"lt21": 18, "21-24": 21, "24-27": 24, "27-30": 27, "30-33": 30, "ge33": 33}
PIKE_DOUBLE_TAGS = pd.DataFrame({"one_tag": [6], "two_tags": [151]})
RISE_95 = chi2.ppf(0.95, 1)


def indicators(*columns):
    """A column for each combination of values, in ascending order."""
    codes = pd.concat(columns, axis=1).groupby([c.name for c in columns]).ngroup()
    return np.eye(codes.max() + 1)[codes]


def log_binomial(successes, trials, *terms):
    """statsmodels' binomial GLM with a log link."""
    import statsmodels.api as sm

    design = np.column_stack(terms)
    level = np.full(len(design), np.log(successes.sum() / trials.sum()))
    with warnings.catch_warnings():
        # It warns that a log link could take a probability past 1.
        warnings.simplefilter("ignore", sm.tools.sm_exceptions.DomainWarning)
        family = sm.families.Binomial(sm.families.links.Log())
        model = sm.GLM(np.column_stack([successes, trials - successes]), design, family=family)
    return model.fit(start_params=np.linalg.lstsq(design, level)[0], tol=1e-11)


def experiments_glm(table, *terms):
    """An effect for each experiment, after the given terms."""
    return log_binomial(
        table["returns"], table["released"], *terms, indicators(table["experiment"])
    )


def selectivity_glm(table):
    """The GLM whose base is the most selected class, its selectivities, and their errors."""
    classes = indicators(table["length"])
    size = classes.shape[1] - 1
    top = np.argmax([0, *experiments_glm(table, classes[:, 1:]).params[:size]])
    glm = experiments_glm(table, np.delete(classes, top, axis=1))
    selectivity = np.exp(np.insert(glm.params[:size], top, 0.0))
    return glm, selectivity, selectivity * np.insert(glm.bse[:size], top, np.nan)


def longline():
    """The 137 simulated experiments of the gear that did not change."""
    return jt.example("selectivity").query("gear == 'longline'").drop(columns=["gear", "period"])


def pike(peer_data):
    """Each sex stands for an experiment."""
    table = pd.read_csv(peer_data / "pike" / "by-length.csv")
    table["length"] = table.pop("bin").map(PIKE_LENGTHS)
    return table.rename(columns={"Sex": "experiment", "recaptured": "returns"})


def pike_in_r(peer_data):
    return pd.read_csv(peer_data / "pike" / "r-glm-estimates.csv")


def pike_terms(fit):
    """Our fit with `experiment_effects` in R's terms: the log of each class, then of the males."""
    rows, covariance = fit.estimates, fit.covariance().fillna(0.0).to_numpy()
    free, estimate = (rows["flag"] != "fixed").to_numpy(), rows["estimate"].to_numpy()
    # The columns are the six classes, the females and the males.
    contrasts = np.array([*(np.eye(8)[:6] + np.eye(8)[6]), np.eye(8)[7] - np.eye(8)[6]])
    slopes = (contrasts / estimate)[:, free]
    return contrasts @ np.log(estimate), np.sqrt(np.diag(slopes @ covariance @ slopes.T))


def carp(peer_data):
    """A row for each fish, with blanks for those never seen again."""
    fish = pd.read_csv(peer_data / "carp" / "fish.csv").rename(columns={"date": "recapture_date"})
    return fish.assign(release_date=fish["release"].map({1: "2012-01-02", 2: "2012-01-03"}))


def counted(fish):
    """The returned fish in the columns of the NumPy reference."""
    fish = fish.dropna(subset="tags")
    days = (pd.to_datetime(fish["recapture_date"]) - pd.to_datetime(fish["release_date"])).dt.days
    return pd.DataFrame(
        {"time": days / 365.25, "one_tag": 2 - fish["tags"], "two_tags": fish["tags"] - 1}
    )


def fall(likelihood, position, value):
    """The profile deviance of a NumPy reference, with one parameter held at `value`."""
    start, bounds = likelihood.start.copy(), list(likelihood.bounds)
    start[position], bounds[position] = value, (value, value)
    best = maximise(likelihood.loglik, likelihood.start, likelihood.bounds)[1]
    return 2 * (best - maximise(likelihood.loglik, start, bounds)[1])
