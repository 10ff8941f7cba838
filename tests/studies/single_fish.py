"""A tagging programme followed fish by fish, and its likelihood. No code is shared with jaxtag.

Arrays are by group, cohort and year. F is by group and year.
"""

import numpy as np


def follow(stream, fish, F, M, reporting):
    """The returns by year of `fish` animals released at the start of the first year of `F`."""
    returns = np.zeros(len(F))
    for year, rate in enumerate(F):
        caught_at, died_at = stream.exponential([[1 / rate], [1 / M]], (2, fish))
        returned = (caught_at < np.minimum(died_at, 1)) & (stream.random(fish) < reporting)
        returns[year], fish = returned.sum(), int((np.minimum(caught_at, died_at) > 1).sum())
    return returns


def chances(F, M, reporting):
    Z = F + M
    lasted = np.exp(Z - np.cumsum(Z, axis=1))
    yearly = reporting * F / Z * -np.expm1(-Z)
    return np.triu((lasted * yearly)[:, None, :] / lasted[:, :, None])


def cells(F, M, reporting):
    """Each cohort's chances, and last its chance of never being seen."""
    p = chances(F, M, reporting)
    return np.concatenate([p, 1 - p.sum(axis=2, keepdims=True)], axis=2)


def slopes(function, x):
    return np.array([(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))])


def information(function, x, released):
    """The expected information of multinomial cohorts, whose `cells` are ``function(x)``."""
    p, d = function(x), slopes(function, x)
    weights = np.divide(released[..., None], p, out=np.zeros_like(p), where=p > 0)
    return d.reshape(len(x), -1) * weights.ravel() @ d.reshape(len(x), -1).T


def scored(function, x, returns, released):
    """The maximum by Fisher's scoring, and the inverse of the expected information there."""
    counts = np.concatenate([returns, (released - returns.sum(axis=2))[..., None]], axis=2)
    for _ in range(50):
        p = function(x)
        residuals = np.divide(counts, p, out=np.zeros_like(p), where=p > 0)
        covariance = np.linalg.inv(information(function, x, released))
        step = covariance @ slopes(function, x).reshape(len(x), -1) @ residuals.ravel()
        x = x + step
        if np.abs(step).max() < 1e-5:
            break
    return x, covariance
