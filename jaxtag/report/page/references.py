"""The works that a methods paragraph cites."""

import re

from jaxtag.version import __version__

#: Each as it is cited in the text, and in full.
WORKS = {
    "Brattey and Cadigan 1998": (
        "Brattey, J. and Cadigan, N. 1998. Exploitation rates and population size of cod in "
        "Placentia Bay, Subdivision 3Ps: estimates from a new mark-recapture study. Canadian Stock "
        "Assessment Secretariat Research Document 98/20."
    ),
    "Brownie et al. 1985": (
        "Brownie, C., Anderson, D. R., Burnham, K. P. and Robson, D. S. 1985. Statistical "
        "inference from band recovery data: a handbook, 2nd edition. U.S. Fish and Wildlife "
        "Service Resource Publication 156."
    ),
    "Burnham and Anderson 2002": (
        "Burnham, K. P. and Anderson, D. R. 2002. Model selection and multimodel inference: a "
        "practical information-theoretic approach, 2nd edition. Springer, New York."
    ),
    "Cadigan and Brattey 1999": (
        "Cadigan, N. and Brattey, J. 1999. Estimation of exploitation and migration rates of "
        "Atlantic cod (Gadus morhua) in NAFO Subdiv. 3Psc and Divs. 3KL during 1997 and 1998 based "
        "on tagging experiments. Canadian Stock Assessment Secretariat Research Document 99/38."
    ),
    "Fletcher 2012": (
        "Fletcher, D. J. 2012. Estimating overdispersion when fitting a generalized linear model "
        "to sparse data. Biometrika 99: 230-237."
    ),
    "Fletcher and Turek 2012": (
        "Fletcher, D. and Turek, D. 2012. Model-averaged profile likelihood intervals. Journal of "
        "Agricultural, Biological, and Environmental Statistics 17: 38-51."
    ),
    "Hoenig et al. 1998": (
        "Hoenig, J. M., Barrowman, N. J., Hearn, W. S. and Pollock, K. H. 1998. Multiyear tagging "
        "studies incorporating fishing effort data. Canadian Journal of Fisheries and Aquatic "
        "Sciences 55: 1466-1476."
    ),
    "Hoffman and Gelman 2014": (
        "Hoffman, M. D. and Gelman, A. 2014. The No-U-Turn Sampler: adaptively setting path "
        "lengths in Hamiltonian Monte Carlo. Journal of Machine Learning Research 15: 1593-1623."
    ),
    "jaxtag contributors": (
        "The jaxtag contributors. jaxtag: tag-return models for fisheries and wildlife, fitted in "
        f"batches with JAX. Version {__version__}."
    ),
    "Jiang et al. 2007": (
        "Jiang, H., Pollock, K. H., Brownie, C., Hoenig, J. M., Latour, R. J., Wells, B. K. and "
        "Hightower, J. E. 2007. Tag return models allowing for harvest and catch and release: "
        "evidence of environmental and management impacts on striped bass fishing and natural "
        "mortality rates. North American Journal of Fisheries Management 27: 387-396."
    ),
    "Kirkwood 1981": (
        "Kirkwood, G. P. 1981. Generalized models for the estimation of rates of tag shedding by "
        "southern bluefin tuna (Thunnus maccoyii). Journal du Conseil 39: 256-260."
    ),
    "Morris et al. 2019": (
        "Morris, T. P., White, I. R. and Crowther, M. J. 2019. Using simulation studies to "
        "evaluate statistical methods. Statistics in Medicine 38: 2074-2102."
    ),
    "Myers and Hoenig 1996": (
        "Myers, R. A. and Hoenig, J. M. 1996. Estimates of gear selectivity from multiple tagging "
        "experiments. NAFO SCR Document 96/44."
    ),
    "Myers et al. 1995": (
        "Myers, R. A., Barrowman, N. J. and Hoenig, J. M. 1995. Estimates of cod mortality in the "
        "Newfoundland Region from tagging data. DFO Atlantic Fisheries Research Document 95/93."
    ),
    "Skaug and Fournier 2006": (
        "Skaug, H. J. and Fournier, D. A. 2006. Automatic approximation of the marginal likelihood "
        "in non-Gaussian hierarchical models. Computational Statistics & Data Analysis 51: 699-709."
    ),
    "Vehtari et al. 2021": (
        "Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. 2021. "
        "Rank-normalization, folding, and localization: an improved R-hat for assessing "
        "convergence of MCMC. Bayesian Analysis 16: 667-718."
    ),
}


def cited_in(text: str) -> list[str]:
    """The full references of what the text cites, as "(Kirkwood 1981)" or "Kirkwood (1981)"."""
    plain = re.sub(r"[()]", "", text)
    return [work for citation, work in WORKS.items() if citation in plain]
