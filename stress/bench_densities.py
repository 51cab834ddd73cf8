"""Drawing and evaluating whole clouds, beside NumPy's Generator and scipy.stats."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from harness import Race
from scipy import stats

import pybayes as pb

COUNT = 100_000


def same_moments(ours: np.ndarray, theirs: np.ndarray) -> None:
    theirs = theirs.reshape(ours.shape)
    error = theirs.std(axis=0).max() / np.sqrt(COUNT)
    np.testing.assert_allclose(ours.mean(axis=0), theirs.mean(axis=0), atol=8 * error)
    np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.05)


def same_values(ours: np.ndarray, theirs: np.ndarray) -> None:
    np.testing.assert_allclose(ours, theirs.ravel(), rtol=1e-9, atol=1e-12)  # logs cross zero


def pair(name: str, pdf: pb.Pdf, frozen: Any, numpy: Callable[[], Any] | None) -> Iterator[Race]:
    rng = np.random.default_rng(0)
    peers = {"scipy.stats": partial(frozen.rvs, COUNT, random_state=rng)}
    if numpy:
        peers["NumPy"] = numpy
    draw = partial(pdf.samples, COUNT, rng=rng)
    yield Race(f"Draw from {name}", None, COUNT, draw, peers, same_moments)
    xs = draw()
    evaluate, peers = partial(pdf.eval_log_many, xs), {"scipy.stats": partial(frozen.logpdf, xs)}
    yield Race(f"Log density of {name}", None, COUNT, evaluate, peers, same_values)


def races() -> Iterator[Race]:
    rng = np.random.default_rng(1)
    factor = rng.normal(size=(4, 6))
    mean, cov = rng.normal(size=4), factor @ factor.T
    yield from pair(
        "a scalar normal",
        pb.GaussPdf([0], [[1]]),
        stats.norm(),
        partial(rng.standard_normal, COUNT),
    )
    yield from pair(
        "a normal of size 4",
        pb.GaussPdf(mean, cov),
        stats.multivariate_normal(mean, cov),
        partial(rng.multivariate_normal, mean, cov, COUNT, method="cholesky"),
    )
    yield from pair(
        "a gamma", pb.GammaPdf(3, 1), stats.gamma(3), partial(rng.standard_gamma, 3, COUNT)
    )
    yield from pair(
        "a Student's t",
        pb.StudentTPdf([0], [[1]], 6),
        stats.t(6),
        partial(rng.standard_t, 6, COUNT),
    )
    yield from pair("a normal tail", pb.TruncatedNormPdf(0, 1, 3), stats.truncnorm(3, np.inf), None)
