"""Every built-in density, beside the same distribution made from ``scipy.stats``."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

import pybayes as pb

MEAN = np.array([0.3, -0.2, 0.5])
COV = np.array([[0.5, 0.2, -0.1], [0.2, 0.4, 0.15], [-0.1, 0.15, 0.3]])
A = np.array([[0.4, -0.3], [0.1, 0.2], [-0.5, 0.6]])


class Truth(NamedTuple):
    log: object  # of one x
    marginals: list  # a scipy.stats distribution for each coordinate


def independent(*parts):
    def log(x):
        pairs = zip(parts, x, strict=True)
        return sum(p.logpmf(v) if is_discrete(p) else p.logpdf(v) for p, v in pairs)

    return Truth(log, list(parts))


def is_discrete(part):
    return isinstance(getattr(part, "dist", None), stats.rv_discrete)


def normal(mean, cov):
    marginals = list(map(stats.norm, mean, np.sqrt(np.diag(cov))))
    return Truth(stats.multivariate_normal(mean, cov).logpdf, marginals)


def log_normal(mean, cov):
    marginals = [
        stats.lognorm(np.sqrt(v), scale=np.exp(m)) for m, v in zip(mean, np.diag(cov), strict=True)
    ]
    return Truth(lambda x: normal(mean, cov).log(np.log(x)) - np.log(x).sum(), marginals)


def student(mean, scale, dof):
    marginals = [stats.t(dof, m, np.sqrt(v)) for m, v in zip(mean, np.diag(scale), strict=True)]
    return Truth(stats.multivariate_t(mean, scale, dof).logpdf, marginals)


class Blend:
    """0.25 of one scalar distribution and 0.75 of another."""

    def __init__(self, *parts):
        self.parts = parts

    def of(self, function):
        return 0.25 * function(self.parts[0]) + 0.75 * function(self.parts[1])

    def cdf(self, x):
        return self.of(lambda part: part.cdf(x))

    def mean(self):
        return self.of(lambda part: part.mean())

    def var(self):
        return self.of(lambda part: part.moment(2)) - self.mean() ** 2


def mixture(*truths):
    marginals = list(map(Blend, truths[0].marginals, truths[1].marginals))
    return Truth(lambda x: np.log(Blend(*truths).of(lambda t: np.exp(t.log(x)))), marginals)


def bend(c):
    return np.sin(c @ A.T)


def widen(c):
    return COV * (1 + c[..., 0, None, None] ** 2)


def rates(c):
    return np.exp(c @ A.T + 1)


class FatPdf(pb.StudentTPdf):
    """A custom base_class."""

    def __init__(self, mean, cov):
        super().__init__(mean, cov, 9)


def linked_gammas():
    first, second, u, v = (pb.RVComp(1, name) for name in "abuv")
    factors = pb.GammaCPdf(0.2, [second], [u]), pb.InverseGammaCPdf(0.25, [first], [v])
    return pb.ProdCPdf(factors, [first, second], [u, v])


# name: (makes the pdf, makes the truth from a condition); conditions lie in [0.5, 2].
CASES = {
    "gauss": (lambda: pb.GaussPdf(MEAN.copy(), COV.copy()), lambda c: normal(MEAN, COV)),
    "scalar gauss": (lambda: pb.GaussPdf([1], [[4]]), lambda c: normal([1], [[4]])),
    "log normal": (lambda: pb.LogNormPdf(MEAN, COV), lambda c: log_normal(MEAN, COV)),
    "truncated": (
        lambda: pb.TruncatedNormPdf(1, 4, 0, 7),
        lambda c: independent(stats.truncnorm(-0.5, 3, 1, 2)),
    ),
    "student": (lambda: pb.StudentTPdf(MEAN, COV, 5.5), lambda c: student(MEAN, COV, 5.5)),
    "uniform": (
        lambda: pb.UniPdf([-1, 2], [3, 2.5]),
        lambda c: independent(stats.uniform(-1, 4), stats.uniform(2, 0.5)),
    ),
    "gamma": (lambda: pb.GammaPdf(2.2, 3), lambda c: independent(stats.gamma(2.2, scale=3))),
    "inverse gamma": (
        lambda: pb.InverseGammaPdf(4.5, 3),
        lambda c: independent(stats.invgamma(4.5, scale=3)),
    ),
    "mixture": (
        lambda: pb.MixturePdf([pb.GaussPdf(MEAN + 2, COV), pb.StudentTPdf(MEAN, COV, 6)], [1, 3]),
        lambda c: mixture(normal(MEAN + 2, COV), student(MEAN, COV, 6)),
    ),
    "product": (
        lambda: pb.ProdPdf([pb.GammaPdf(2, 3), pb.UniPdf([0, 1], [1, 4])]),
        lambda c: independent(stats.gamma(2, scale=3), stats.uniform(), stats.uniform(1, 3)),
    ),
    "scipy": (
        lambda: pb.ScipyPdf(stats.laplace([0, 1], 2)),
        lambda c: independent(stats.laplace(0, 2), stats.laplace(1, 2)),
    ),
    "scipy discrete": (
        lambda: pb.ScipyPdf(stats.binom(9, 0.3)),
        lambda c: independent(stats.binom(9, 0.3)),
    ),
    "scipy multivariate": (
        lambda: pb.ScipyPdf(stats.multivariate_normal(MEAN, COV)),
        lambda c: normal(MEAN, COV),
    ),
    "scipy dirichlet": (
        lambda: pb.ScipyPdf(stats.dirichlet([2, 3, 4])),
        lambda c: Truth(
            stats.dirichlet([2, 3, 4]).logpdf, [stats.beta(a, 9 - a) for a in (2, 3, 4)]
        ),
    ),
    "mean-linear": (lambda: pb.MLinGaussCPdf(COV, A, MEAN), lambda c: normal(A @ c + MEAN, COV)),
    "mean-linear log normal": (
        lambda: pb.MLinGaussCPdf(COV, A, MEAN, base_class=pb.LogNormPdf),
        lambda c: log_normal(A @ c + MEAN, COV),
    ),
    "mean-linear custom": (
        lambda: pb.MLinGaussCPdf(COV, A, MEAN, base_class=FatPdf),
        lambda c: student(A @ c + MEAN, COV, 9),
    ),
    "linear": (
        lambda: pb.LinGaussCPdf(2, -1, 0.5, 0.1),
        lambda c: normal([2 * c[0] - 1], [[0.5 * c[1] + 0.1]]),
    ),
    "linear log normal": (
        lambda: pb.LinGaussCPdf(2, -1, 0.5, 0.1, base_class=pb.LogNormPdf),
        lambda c: log_normal([2 * c[0] - 1], [[0.5 * c[1] + 0.1]]),
    ),
    "callbacks": (lambda: pb.GaussCPdf(3, 2, bend, widen), lambda c: normal(bend(c), widen(c))),
    "vectorized callbacks": (
        lambda: pb.GaussCPdf(3, 2, bend, widen, vectorized=True),
        lambda c: normal(bend(c), widen(c)),
    ),
    "conditional gamma": (
        lambda: pb.GammaCPdf(0.2),
        lambda c: independent(stats.gamma(25, scale=0.04 * c[0])),
    ),
    "conditional inverse gamma": (
        lambda: pb.InverseGammaCPdf(0.25),
        lambda c: independent(stats.invgamma(18, scale=17 * c[0])),
    ),
    "additive": (
        lambda: pb.AdditiveNoiseCPdf(bend, pb.StudentTPdf(MEAN, COV, 6), 2, vectorized=True),
        lambda c: student(bend(c) + MEAN, COV, 6),
    ),
    "random walk": (
        lambda: pb.AdditiveNoiseCPdf(None, pb.GaussPdf(MEAN, COV)),
        lambda c: normal(c + MEAN, COV),
    ),
    "poisson": (pb.PoissonCPdf, lambda c: independent(stats.poisson(c[0]))),
    "poisson of a function": (
        lambda: pb.PoissonCPdf(rates, 3, 2),
        lambda c: independent(*map(stats.poisson, rates(c))),
    ),
    "conditional product": (
        linked_gammas,
        lambda c: independent(
            stats.invgamma(18, scale=17 * c[1]), stats.gamma(25, scale=0.04 * c[0])
        ),
    ),
}

every_case = pytest.mark.parametrize(("make", "truth"), CASES.values(), ids=CASES)
every_pdf = pytest.mark.parametrize("make", [case[0] for case in CASES.values()], ids=CASES)


def conditions(pdf, count):
    return np.random.default_rng(0).uniform(0.5, 2, (count, pdf.cond_shape()))
