"""Whether Markov chains have mixed: R-hat, and the effective number of draws.

Both are made from the normal scores of the draws' ranks, with each chain split in two, so that they
hold for heavy tails and see a chain that drifts (Vehtari and others 2021, Bayesian Analysis
16:667). BlackJAX has them too, but compiles them anew for each shape, which takes longer than the
sampling. The tests hold these to its results.

Draws are by quantity, chain and draw.
"""

import numpy as np

from jaxtag.engine.problem import Floats


def _halves(draws: Floats) -> Floats:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _scores(draws: Floats) -> Floats:
    """Blom's normal scores. A chain that stays put makes ties, which share their mean rank."""
    from scipy.special import ndtri

    flat = draws.reshape(len(draws), -1)
    n, order = flat.shape[1], np.argsort(flat, axis=1)
    is_new = np.diff(np.take_along_axis(flat, order, 1), axis=1, prepend=np.nan) != 0
    first = np.maximum.accumulate(np.where(is_new, np.arange(n), 0), axis=1)
    ends = np.where(np.roll(is_new, -1, axis=1), np.arange(n), n)
    last = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
    by_half_rank = ndtri((np.arange(2 * n) / 2 + 1 - 3 / 8) / (n + 1 / 4))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, by_half_rank[first + last], 1)
    return scores.reshape(draws.shape)


def _variances(draws: Floats) -> tuple[Floats, Floats]:
    """Within the chains, and in all."""
    n, within = draws.shape[2], draws.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (n - 1) / n + draws.mean(axis=2).var(axis=1, ddof=1)


def effective_draws(draws: Floats) -> Floats:
    """From the autocorrelations, cut off by Geyer's (1992) initial monotone sequence."""
    (_, chains, n), (within, total) = draws.shape, _variances(draws)
    spectrum = np.abs(np.fft.rfft(draws - draws.mean(axis=2, keepdims=True), 2 * n)) ** 2
    covariance = np.fft.irfft(spectrum.mean(axis=1))[:, : n - n % 2] / n
    correlation = 1 - (within[:, None] - covariance) / total[:, None]
    correlation[:, 0] = 1.0
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1)
    time = 2 * np.maximum(pairs, 0.0).sum(axis=1) - 1
    return np.asarray(chains * n / np.maximum(time, 1 / np.log10(chains * n)))


@np.errstate(all="ignore")
def diagnose(draws: Floats) -> tuple[Floats, Floats, Floats]:
    """R-hat, and the effective draws for the bulk and for the 5% tails."""
    draws = _halves(draws)
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=(1, 2), keepdims=True)
    bulk, folded = _scores(draws), _scores(np.abs(draws - middle))
    r_hat = np.fmax(*(np.sqrt(total / within) for within, total in map(_variances, (bulk, folded))))
    tails = np.fmin(*(effective_draws(1.0 * (draws <= limit)) for limit in (low, high)))
    return r_hat, effective_draws(bulk), tails
