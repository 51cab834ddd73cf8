"""Every kind of public object that a release pickled gives the answers that it gave then.

Each `saved/*-answers.pickle` was written by running this module on that release, and must never be
changed. It maps the name of a case to the pickled object and to its answer.
"""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import pybayes as pb
from pybayes import sts

FOLDER = Path(__file__).with_name("saved")
STEPS = np.arange(40.0)
Y = 10 + 0.2 * STEPS + np.tile([1, -2, 0.5, 0.5], 10) + np.sin(STEPS**2)
X = np.cos(STEPS**1.5)[:, None]
DATED = pd.Series(Y, pd.date_range("2001-01-01", periods=40, freq="MS"), name="sales")
ONE = [[1.0]]


def gauss(size=1):
    return pb.GaussPdf(np.zeros(size), np.eye(size))


def level_filter(theta):
    return pb.KalmanFilter(A=ONE, C=ONE, Q=[[theta[0]]], R=ONE, state_pdf=gauss())


def components():
    return {
        "level": sts.LocalLevel(),
        "trend": sts.LocalLinearTrend() + sts.Seasonal(4),
        "damped": sts.SemiLocalLinearTrend() + sts.SmoothSeasonal(4.5, [1]),
        "ar": sts.Sum([sts.Autoregressive(2)], observation_noise_scale=0.5),
        "arima": sts.AutoregressiveIntegratedMovingAverage(1, 1, 1),
        "regression": sts.LocalLevel() + sts.LinearRegression(X),
        "dynamic": sts.LocalLevel() + sts.DynamicLinearRegression(X),
    }


def state_space_models():
    noise = {"observation_noise_scale": 0.5}
    ar = sts.AutoregressiveStateSpaceModel(40, [0.5, 0.2], 1.0, gauss(2), **noise)
    season = sts.SeasonalStateSpaceModel(40, 4, 0.1, gauss(4), num_steps_per_season=2, **noise)
    return {
        "general": pb.LinearGaussianStateSpaceModel(
            40, ONE, gauss(), ONE, gauss(), gauss(), square_root=True
        ),
        "diffuse": sts.LocalLinearTrendStateSpaceModel(40, 1.0, 0.1, "diffuse", **noise),
        "damped": sts.SemiLocalLinearTrendStateSpaceModel(40, 1.0, 0.1, 0.1, 0.5, gauss(2), 0.5),
        "ar": ar,
        "arma": sts.AutoregressiveMovingAverageStateSpaceModel(40, [0.5], [0.3], 1.0, **noise),
        "integrated": sts.IntegratedStateSpaceModel(ar),
        "season": season,
        "constrained": sts.ConstrainedSeasonalStateSpaceModel(40, 4, 0.1, gauss(3), 0.5),
        "smooth": sts.SmoothSeasonalStateSpaceModel(40, 4.5, [1], 0.1, gauss(2), **noise),
        "dynamic": sts.DynamicLinearRegressionStateSpaceModel(40, X, 0.1, gauss(), **noise),
        "sum": sts.AdditiveStateSpaceModel([ar, season], constant_offset=3.0),
    }


def objects():
    """Each is named for its entry in `ANSWERS`."""
    fits = {name: model.fit(Y) for name, model in components().items()}
    dated, models = components()["trend"].fit(DATED), state_space_models()
    short = {"draws": 30, "warmup": 30, "chains": 2, "rng": 0}
    sparse = sts.LocalLevel() + sts.SparseLinearRegression(X)
    predicted = level_filter([1.0])
    predicted.predict()
    walk = pb.MLinGaussCPdf(ONE, ONE, [0.0])
    particle = pb.ParticleFilter(20, gauss(), walk, walk, rng=0)
    particle.bayes([1.0])
    rv = pb.RV(pb.RVComp(1, "x"))
    return {
        **{f"component {name}": model for name, model in components().items()},
        **{f"fit {name}": fit for name, fit in fits.items()},
        **{f"model {name}": model for name, model in models.items()},
        **{f"filter {name}": models[name].to_filter() for name in ("general", "dynamic", "sum")},
        **{f"filter {name}": models[name].to_filter(Y[:, None]) for name in ("diffuse", "season")},
        "fit dated": dated,
        "fit updated": fits["trend"].update([19.0, 17.0]),
        "forecast dated": dated.forecast(5),
        "forecast regression": fits["regression"].forecast(2, X[:2]),
        "marginals": dated.impute(),
        "fits": sts.fit_many(sts.LocalLevel(), {"a": Y, "b": DATED, "bad": [np.inf]}),
        "posterior level": sts.LocalLevel().sample_posterior(DATED, **short),
        "posterior trend": components()["trend"].sample_posterior(Y, **short),
        "chains sparse": sparse.sample_posterior(Y, **short),
        "chains": pb.mcmc.sample(level_filter, pb.GammaPdf(2, 1), Y, **short),
        "tuple backtest": dated.backtest(2, 2, refit=False),
        "tuple ljung_box": dated.ljung_box(8),
        "tuple filtered": models["sum"].forward_filter(Y[:, None]),
        "tuple forecast": models["sum"].forecast(Y[:, None], 3),
        "tuple estimates": level_filter([1.0]).run(Y),
        "em": pb.statespace.fit_em(models["general"].copy(square_root=False), Y[:, None]),
        "parameter": sts.Parameter("scale", value=2.0),
        "predicted": predicted,
        "particles": particle,
        "density scipy": pb.ScipyPdf(scipy.stats.t(3)),
        "density named": pb.GaussPdf([0.0], ONE, rv),
        "density noise": pb.AdditiveNoiseCPdf(copy.copy, gauss(), angles=[0]),
        "cloud": pb.EmpPdf(X.copy()),
    }


def of_fit(fit):
    parts = [part.mean for part in fit.decompose().values()]
    return [*fit.params.values(), fit.impute().mean, fit.y, fit.converged, sum(parts)]


def of_predicted(estimator):
    estimator.update([1.0])
    return [estimator.posterior().mean(), estimator.posterior().variance()]


ANSWERS = {
    "component": lambda model: [model.fit(Y).impute().mean],
    "fit": of_fit,
    "model": lambda model: [model.log_prob(Y[:, None]), model.copy().mean()],
    "filter": lambda estimator: estimator.run(Y[30:]),
    "forecast": lambda forecast: [forecast.mean, forecast.stddev, forecast.sample(3, rng=0).shape],
    "marginals": lambda marginals: [marginals.to_frame(), marginals.index.month],
    "fits": lambda fits: [fits["a"].forecast(2).mean, fits["b"].forecast(2).mean, len(fits)],
    "posterior": lambda posterior: [*posterior.mean.values(), posterior.forecast(3).mean],
    "chains": lambda chains: [*chains.mean.values(), *chains.ess.values()],
    "tuple": list,
    "em": lambda result: [result.model.log_prob(Y[:, None]), result.log_likelihoods],
    "parameter": lambda parameter: [parameter.value],
    "predicted": of_predicted,
    "particles": lambda estimator: [estimator.posterior().mean(), estimator.evidence_log([1.0])],
    "density": lambda pdf: [pdf.eval_log([3.0], np.full(pdf.cond_shape(), -3.0))],
    "cloud": lambda pdf: [pdf.mean(), pdf.variance(), pdf.weights],
}


def answer(name, value):
    parts = ANSWERS[name.split()[0]](value)
    return np.concatenate([np.asarray(part, dtype=float).ravel() for part in parts])


SAVED = {
    f"{path.stem.removesuffix('-answers')} {name}": (name, *case)
    for path in sorted(FOLDER.glob("*-answers.pickle"))
    for name, case in pickle.loads(path.read_bytes()).items()
}


@pytest.mark.parametrize(("name", "pickled", "expected"), SAVED.values(), ids=SAVED)
def test_the_answer_is_the_same(name, pickled, expected):
    # A component is fitted anew, and so agrees only as far as a search is repeatable.
    error = 1e-2 if name.startswith("component") else 1e-7
    opened = pickle.loads(pickled)
    again = pickle.loads(pickle.dumps(opened))
    assert_allclose(answer(name, opened), expected, rtol=error, atol=error)
    assert_allclose(answer(name, again), expected, rtol=error, atol=error)


if __name__ == "__main__":
    cases = {}
    for name, value in objects().items():
        pickled = pickle.dumps(value, protocol=4)
        cases[name] = pickled, answer(name, pickle.loads(pickled)).tolist()
    with (FOLDER / f"{pb.__version__}-answers.pickle").open("xb") as file:
        pickle.dump(cases, file, protocol=4)
