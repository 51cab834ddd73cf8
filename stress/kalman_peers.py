"""Other libraries' Kalman filters, each set up for its best speed.

A series runner is made for one task. For "likelihood" it returns the log-likelihood; for "filter"
and "smoother", the means and covariances of every step.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from models import Linear

Runner = Callable[[], Any]


def opencv_filter(model: Linear) -> Any:
    import cv2

    j, n = model.C.shape
    kalman = cv2.KalmanFilter(n, j, 0, cv2.CV_64F)
    kalman.transitionMatrix, kalman.measurementMatrix = model.A, model.C
    kalman.processNoiseCov, kalman.measurementNoiseCov = model.Q, model.R
    return kalman


def opencv_steps(model: Linear) -> Runner:
    kalman = opencv_filter(model)
    ys = [None if np.isnan(y[0]) else y[:, None].copy() for y in model.ys]

    def run() -> np.ndarray:
        kalman.statePost, kalman.errorCovPost = model.mean[:, None].copy(), model.cov.copy()
        for y in ys:
            kalman.predict()
            if y is not None:
                kalman.correct(y)
        return kalman.statePost.ravel()

    return run


def opencv_means(model: Linear, Qs: list[np.ndarray] | None = None) -> Runner:
    """Keep each step's mean, whose memory `correct` reuses. There must be no gaps."""
    kalman, ys = opencv_filter(model), [y[:, None].copy() for y in model.ys]

    def run() -> list[np.ndarray]:
        kalman.statePost, kalman.errorCovPost = model.mean[:, None].copy(), model.cov.copy()
        means = []
        if Qs is None:
            for y in ys:
                kalman.predict()
                means.append(kalman.correct(y).copy())
        else:
            for y, Q in zip(ys, Qs, strict=True):
                kalman.processNoiseCov = Q
                kalman.predict()
                means.append(kalman.correct(y).copy())
        return means

    return run


def fast_kalman_means(model: Linear) -> Runner:
    """As `opencv_means`. It is quickest with lists, in and out."""
    from kalman import LinearKalmanFilter

    kalman, ys = LinearKalmanFilter(*model.C.shape[::-1]), model.ys.tolist()
    kalman.F, kalman.H, kalman.Q, kalman.R, mean, cov = [x.ravel().tolist() for x in model[:6]]

    def run() -> list[list[float]]:
        kalman.x, kalman.P = mean, cov
        means = []
        for y in ys:
            kalman.update(y)
            means.append(kalman.x)
        return means

    return run


def filterpy_steps(model: Linear) -> Runner:
    from filterpy.kalman import KalmanFilter

    kalman = KalmanFilter(*model.C.shape[::-1])
    kalman.F, kalman.H, kalman.Q, kalman.R = model.A, model.C, model.Q, model.R
    ys = [None if np.isnan(y[0]) else y for y in model.ys]

    def run() -> np.ndarray:
        kalman.x, kalman.P = model.mean.copy(), model.cov.copy()
        for y in ys:
            kalman.predict()
            if y is not None:
                kalman.update(y)
        return kalman.x

    return run


def statsmodels_series(model: Linear, task: str, univariate: bool = False) -> Runner:
    from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

    j, n = model.C.shape
    matrices = {"design": model.C, "obs_cov": model.R, "transition": model.A, "state_cov": model.Q}
    peer = kalman_smoother.KalmanSmoother(j, n, selection=np.eye(n), **matrices)
    peer.bind(model.ys.copy())
    peer.initialize_known(*model.first_prior())
    peer.filter_univariate = univariate

    # The underscored methods run the compiled passes without copying results into Python objects.
    def filtered() -> tuple[np.ndarray, np.ndarray]:
        unused = (
            kalman_filter.MEMORY_NO_PREDICTED
            | kalman_filter.MEMORY_NO_GAIN
            | kalman_filter.MEMORY_NO_SMOOTHING
            | kalman_filter.MEMORY_NO_STD_FORECAST
        )
        out = peer._filter(conserve_memory=unused)
        return np.asarray(out.filtered_state).T, np.asarray(out.filtered_state_cov).T

    def smoothed() -> tuple[np.ndarray, np.ndarray]:
        peer._filter()
        out = peer._smooth(kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV)
        return np.asarray(out.smoothed_state).T, np.asarray(out.smoothed_state_cov).T

    return {"likelihood": peer.loglike, "filter": filtered, "smoother": smoothed}[task]


def jax_in_float64() -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def jitted(function: Callable[..., Any], *arguments: Any) -> Runner:
    """A runner of `function`, compiled, on arguments that JAX already holds."""
    jax = jax_in_float64()
    compiled, held = jax.jit(function), jax.device_put(arguments)
    return lambda: jax.block_until_ready(compiled(*held))


def tfp_series(model: Linear, task: str) -> Runner:
    jax_in_float64()
    from tensorflow_probability.substrates.jax import distributions as tfd

    def gauss(mean: np.ndarray, cov: np.ndarray) -> Any:
        return tfd.MultivariateNormalTriL(mean, np.linalg.cholesky(cov))

    def run(ys: Any, mask: Any) -> Any:
        peer = tfd.LinearGaussianStateSpaceModel(
            len(ys),
            model.A,
            gauss(np.zeros(len(model.Q)), model.Q),
            model.C,
            gauss(np.zeros(len(model.R)), model.R),
            gauss(*model.first_prior()),
        )
        if task == "likelihood":
            return peer.log_prob(ys, mask=mask)
        if task == "filter":
            return peer.forward_filter(ys, mask=mask)[1:3]
        return peer.posterior_marginals(ys, mask=mask)

    return jitted(run, np.nan_to_num(model.ys), model.missing())


def dynamax_series(model: Linear, task: str) -> Runner:
    """dynamax has no mask, so a missing step gets an observation matrix of zeros."""
    jax = jax_in_float64()
    from dynamax.linear_gaussian_ssm import inference

    missing = model.missing()
    unobserved = -0.5 * missing.sum() * np.linalg.slogdet(2 * np.pi * model.R)[1]

    def run(ys: Any, C: Any) -> Any:
        held = map(jax.numpy.asarray, (*model.first_prior(), model.A, model.Q))
        parameters = inference.make_lgssm_params(*held, C, jax.numpy.asarray(model.R))
        if task == "smoother":
            out = inference.lgssm_smoother(parameters, ys)
            return out.smoothed_means, out.smoothed_covariances
        out = inference.lgssm_filter(parameters, ys)
        if task == "filter":
            return out.filtered_means, out.filtered_covariances
        return out.marginal_loglik - unobserved

    return jitted(run, np.nan_to_num(model.ys), model.C * ~missing[:, None, None])


SERIES_PEERS: dict[str, Callable[[Linear, str], Runner]] = {
    "statsmodels": statsmodels_series,
    "statsmodels univariate": partial(statsmodels_series, univariate=True),
    "TFP": tfp_series,
    "dynamax": dynamax_series,
}
