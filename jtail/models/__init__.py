"""Laws to simulate from, each with its true γ and quantiles."""

from jtail.models.base import Model
from jtail.models.censored import Censored
from jtail.models.closed_form import (
    Burr,
    Exponential,
    Frechet,
    GeneralizedExtremeValue,
    GeneralizedPareto,
    HalfCauchy,
    LogLogistic,
    Pareto,
    Uniform,
    Weibull,
)
from jtail.models.contamination import Contaminated, Mixture
from jtail.models.custom import from_quantile, from_sampler, from_scipy
from jtail.models.processes import AR1, ARMAX, GARCH, MovingMaxima
from jtail.models.special import Beta, Gamma, LogGamma, LogNormal, Normal, StudentT

__all__ = [
    "AR1",
    "ARMAX",
    "GARCH",
    "Beta",
    "Burr",
    "Censored",
    "Contaminated",
    "Exponential",
    "Frechet",
    "Gamma",
    "GeneralizedExtremeValue",
    "GeneralizedPareto",
    "HalfCauchy",
    "LogGamma",
    "LogLogistic",
    "LogNormal",
    "Mixture",
    "Model",
    "MovingMaxima",
    "Normal",
    "Pareto",
    "StudentT",
    "Uniform",
    "Weibull",
    "from_quantile",
    "from_sampler",
    "from_scipy",
]
