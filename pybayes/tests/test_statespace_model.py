"""The general model's filter, smoother and forecast, its batches and its arguments."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest

import pybayes
from pybayes import GaussPdf, PerStep
from pybayes.tests.oracle import random_covariance, random_transition, with_gaps
from pybayes.tests.series_oracle import Dense, assert_close, random_model, unit_model

nan = np.nan


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize(("n", "j"), [(1, 1), (2, 3), (5, 2)])
def test_everything_matches_the_dense_gaussian(n, j, varying, square_root):
    rng = np.random.default_rng(n)
    model = random_model(rng, n, j, 9, varying, square_root=square_root)
    ys = with_gaps(rng, rng.normal(size=(9, j)))
    dense = Dense(model.copy(num_timesteps=12))
    out = model.forward_filter(ys)
    for t in range(9):
        means, covs = dense.states(ys[: t + 1])
        y_means, y_covs = dense.observations(ys[:t])
        share = dense.log_prob(ys[: t + 1]) - dense.log_prob(ys[:t])
        expected = share, means[t], covs[t], means[t + 1], covs[t + 1], y_means[t], y_covs[t]
        assert_close(tuple(field[t] for field in out), expected)
    assert_close(model.log_prob(ys), dense.log_prob(ys))
    assert_close(np.log(model.prob(ys)), dense.log_prob(ys))
    assert_close(
        model.forward_filter(ys, final_step_only=True), (dense.log_prob(ys), *expected[1:])
    )
    assert_close(model.posterior_marginals(ys), (means[:9], covs[:9]))
    assert_close(model.backward_smoothing_pass(*out[1:5]), (means[:9], covs[:9]))
    assert_close(model.forecast(ys, 3), [field[9:] for field in dense.observations(ys)])
    prior = [field[:9] for field in dense.states(ys[:0])]
    assert_close(model.latents_to_observations(*prior), [f[:9] for f in dense.observations(ys[:0])])


def test_prior_is_on_the_first_step():
    model = unit_model(1, transition_matrix=[[2]], initial_state_prior=GaussPdf([1], [[1]]))
    assert_close(model.forward_filter([4])[1:3], ([[2.5]], [[[0.5]]]))


@pytest.mark.parametrize(
    ("transition", "first"),
    [
        (PerStep([[[2]], [[0.5]], [[9]]]), 0),
        (PerStep([[[2]], [[0.5]], [[9]]]), 7),
        (PerStep([[[9]], [[2]], [[0.5]], [[9]]]), 1),
        (PerStep([[[0.5]], [[2]]], index=[1, 0, 0]), 0),
        (lambda t: [[2 if t == 5 else 0.5]], 5),
    ],
)
def test_varying_matrices(transition, first):
    model = unit_model(3, transition_matrix=transition, initial_step=first)
    assert_close(model.posterior_marginals([1, 2, 3])[0][:, 0], [61 / 70, 74 / 35, 71 / 35])
    assert model.log_prob([1, 2, 3]) == pytest.approx(-5.595059, abs=1e-6)


def test_noise_as_a_function_that_reuses_its_result():
    noise = GaussPdf([0.0], [[1.0]])

    def edited(t):
        noise.mu[0], noise.R[0, 0] = t, t + 1
        return noise

    table = PerStep([[0], [1], [2]]), PerStep([[[1]], [[2]], [[3]]])
    expected = Dense(unit_model(3, observation_noise=table)).log_prob([1, 2, 3])
    assert_close(unit_model(3, observation_noise=edited).log_prob([1, 2, 3]), expected)


def test_gaps_in_a_batch():
    ys = np.array([[1, 2, 3], [1, nan, 3], [1, 2, nan]])[..., None]
    mask = np.isnan(ys[..., 0])
    for out in (
        unit_model(3).forward_filter(ys),
        unit_model(3).forward_filter(np.nan_to_num(ys, nan=np.inf), mask),
        unit_model(3, mask=mask).forward_filter([1, 2, 3]),
        unit_model(3).forward_filter(np.ma.masked_invalid(ys)),
    ):
        assert_close(out.filtered_means[:, -1, 0], [31 / 13, 16 / 7, 7 / 5])
        assert_close(out.log_likelihoods.sum(1), [-5.231598, -3.953689, -3.342596], 1e-6)
        assert out.filtered_covs.shape == (3, 3, 1, 1)


def test_steady_state_changes_nothing():
    rng = np.random.default_rng(3)
    model = random_model(rng, 3, 2, 300)
    ys = rng.normal(size=(300, 2))
    ys[200, 0] = nan
    never_steady = model.copy(transition_matrix=PerStep([model.transition_matrix] * 300))
    assert_close(model.forward_filter(ys), never_steady.forward_filter(ys), 1e-12)
    assert_close(model.posterior_marginals(ys), never_steady.posterior_marginals(ys), 1e-12)


def test_ill_conditioned_with_square_roots():
    d = 2.0**-27
    C, zero = [[1, 1, 1], [1, 1, 1 + d]], np.zeros(3)
    noises = (zero, np.zeros((3, 3))), (zero[:2], d * d * np.eye(2))
    model = pybayes.LinearGaussianStateSpaceModel(
        1, np.eye(3), noises[0], C, noises[1], (zero, np.eye(3)), square_root=True
    )
    expected = [[0.625, -0.375, -0.25], [-0.375, 0.625, -0.25], [-0.25, -0.25, 0.5]]
    assert_close(model.forward_filter([[0, 0]]).filtered_covs[0], expected, 1e-6)
    assert_close(model.posterior_marginals([[0, 0]])[1][0], expected, 1e-6)


def batched_model(rng):
    """Batch shape (2, 3), spread over the arguments, some of which vary in time."""
    A = np.array([[random_transition(rng, 2) for _ in range(3)] for _ in range(9)])
    Q = np.array([[random_covariance(rng, 2)] for _ in range(2)])
    C = rng.normal(size=(9, 2, 1, 2, 2))
    return pybayes.LinearGaussianStateSpaceModel(
        6,
        PerStep(A),
        (rng.normal(size=2), Q),
        PerStep(C),
        (rng.normal(size=(3, 2)), random_covariance(rng, 2)),
        (rng.normal(size=(2, 3, 2)), np.eye(2)),
    )


@pytest.mark.parametrize(
    ("x_shape", "mask_shape", "gaps", "shape", "cov_shape"),
    [
        ((), None, None, (2, 3), (2, 3)),
        ((4, 1, 3), None, None, (4, 2, 3), (2, 3)),
        ((2, 3, 1, 1), (3, 1, 1), None, (2, 3, 2, 3), (3, 2, 3)),
        ((3, 2, 1, 1), (3, 1, 1, 1), None, (3, 2, 2, 3), (3, 1, 2, 3)),
        ((), (2, 1, 1), (), (2, 2, 3), (2, 2, 3)),
        ((4, 1, 1), (), (4, 1, 1), (4, 2, 3), (4, 2, 3)),
        ((4, 1, 1), None, (), (4, 2, 3), (4, 2, 3)),
    ],
)
def test_axes_broadcast(x_shape, mask_shape, gaps, shape, cov_shape):
    rng = np.random.default_rng(0)
    model = batched_model(rng)
    x = rng.normal(size=(*x_shape, 6, 2))
    if gaps is not None:
        x += with_gaps(rng, np.zeros((*gaps, 6, 2)), 0.3, 0.3)
    mask = None if mask_shape is None else rng.random((*mask_shape, 6)) < 0.3
    totals, out = model.log_prob(x, mask=mask), model.forward_filter(x, mask)
    means, covs = model.posterior_marginals(x, mask)
    ahead = model.forecast(x, 2, mask)
    assert totals.shape == means.shape[:-2] == ahead.stddev.shape[:-2] == shape
    assert covs.shape[:-3] == out.filtered_covs.shape[:-3] == cov_shape
    assert_close(out.log_likelihoods.sum(-1), totals)
    assert_close(model.backward_smoothing_pass(*out[1:5]), (means, covs))
    ys = np.broadcast_to(x if mask is None else np.where(mask[..., None], nan, x), (*shape, 6, 2))
    covs = np.broadcast_to(covs, (*shape, 6, 2, 2))
    members = {at: Dense(model[at].copy(num_timesteps=8)) for at in np.ndindex(2, 3)}
    for at in np.ndindex(shape):
        dense = members[at[-2:]]
        assert_close(totals[at], dense.log_prob(ys[at]))
        assert_close((means[at], covs[at]), [field[:6] for field in dense.states(ys[at])])
        assert_close(ahead.mean[at], dense.observations(ys[at])[0][6:])


def test_series_with_the_same_gaps_share_a_group():
    ys = np.zeros((5, 4, 3, 1))
    ys[:, 2, 1] = nan
    layout = unit_model(3)._data(ys, np.zeros((5, 4, 3), bool), "x", ()).layout
    assert (layout.groups, layout.series) == (4, 5)


@pytest.mark.parametrize("prior", [None, "diffuse"])
def test_empty_batches(prior):
    model = random_model(np.random.default_rng(0), 2, 1, 3, prior=prior)
    x = np.empty((2, 0, 3, 1))
    assert model.log_prob(x).shape == (2, 0)
    assert model.forward_filter(x).filtered_means.shape == (2, 0, 3, 2)
    assert model.posterior_marginals(x)[0].shape == (2, 0, 3, 2)
    assert model.forecast(x, 2).mean.shape == (2, 0, 2, 1)


@pytest.mark.parametrize("index", [1, (0, 2), np.s_[:, None, ::-1], np.s_[..., [0, 0]], None])
def test_slicing(index):
    rng = np.random.default_rng(1)
    model = batched_model(rng)
    C = model.observation_matrix
    model = model.copy(observation_matrix=lambda t: C[t], mask=rng.random((3, 6)) < 0.3)
    x = rng.normal(size=(6, 2))
    assert model[index].batch_shape == np.empty((2, 3))[index].shape
    assert_close(model[index].log_prob(x), model.log_prob(x)[index])


def test_iteration():
    assert [m.batch_shape for m in batched_model(np.random.default_rng(0))] == [(3,), (3,)]
    assert unit_model(2)[None].batch_shape == (1,)
    with pytest.raises(TypeError, match="without batch axes"):
        iter(unit_model(2))


def test_a_model_never_changes():
    A, prior = np.ones((1, 1)), GaussPdf([0.0], [[1.0]])
    model = unit_model(3, transition_matrix=A, initial_state_prior=prior)
    A[:] = prior.mu[:] = model.initial_state_prior.mu[:] = 5
    with pytest.raises(ValueError, match="read-only"):
        model.transition_matrix[:] = 5
    for same in (model, model.copy(), type(model)(**model.parameters)):
        assert same.log_prob([1, 2, 3]) == pytest.approx(-5.231598, abs=1e-6)


class Labelled(pybayes.LinearGaussianStateSpaceModel):
    def __init__(self, label):
        super().__init__(**unit_model(3, name="unit").parameters)
        self.label = label


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_copies_and_pickles(clone):
    model = clone(Labelled("mine"))
    assert (type(model), model.label, model.name) == (Labelled, "mine", "unit")
    assert model.log_prob([1, 2, 3]) == pytest.approx(-5.231598, abs=1e-6)


def test_properties():
    model = batched_model(np.random.default_rng(0)).copy(initial_step=2, validate_args=True)
    assert (model.num_timesteps, model.initial_step, model.event_shape) == (6, 2, (6, 2))
    assert (model.latent_size, model.observation_size, model.dtype) == (2, 2, np.float64)
    assert (model.validate_args, model.allow_nan_stats, model.mask) == (True, True, None)
    assert not model.is_scalar_batch()
    assert not model.is_scalar_event()
    assert "batch_shape=(2, 3)" in repr(model)


@pytest.mark.parametrize(
    ("overrides", "error", "message"),
    [
        ({"num_timesteps": 0}, ValueError, "num_timesteps must be at least 1"),
        ({"transition_matrix": [[1, 2]]}, ValueError, "transition_matrix must be square"),
        ({"transition_matrix": 1}, ValueError, r"transition_matrix must have shape \(..., n, n\)"),
        ({"transition_matrix": [[nan]]}, ValueError, "transition_matrix must be finite"),
        ({"transition_matrix": PerStep([[[1]]] * 2)}, ValueError, "has 2 steps.*0 to 2 are needed"),
        ({"transition_matrix": lambda t: np.eye(t + 1)}, ValueError, "at step 1 must have shape"),
        (
            {"observation_matrix": [[1, 2]]},
            ValueError,
            r"observation_matrix .*j, 1\), got \(1, 2\)",
        ),
        ({"transition_noise": ([0], 0.1)}, ValueError, r"transition_noise .*1, 1\), got \(\)"),
        ({"transition_noise": np.eye(1)}, TypeError, r"GaussPdf or a \(mean, cov\) pair"),
        ({"observation_noise": ([0], [[-1]])}, ValueError, "observation_noise must be positive"),
        ({"initial_state_prior": GaussPdf([0, 0], np.eye(2))}, ValueError, "initial_state_prior"),
        ({"initial_state_prior": "flat"}, ValueError, "got 'flat'"),
        ({"initial_state_prior": None}, TypeError, "initial_state_prior must be"),
        ({"mask": [True]}, ValueError, r"mask must have shape \(..., 3\)"),
        ({"mask": [0, 0.5, 1]}, ValueError, "mask must hold True or False"),
        ({"scale": 1}, TypeError, "no parameter 'scale'"),
        (
            {"transition_matrix": np.ones((2, 1, 1)), "observation_matrix": np.ones((3, 1, 1))},
            ValueError,
            r"transition_matrix has \(2,\), observation_matrix has \(3,\)",
        ),
    ],
)
def test_bad_arguments(overrides, error, message):
    with pytest.raises(error, match=message):
        unit_model(3, **overrides)


def test_bad_data():
    model = unit_model(3, transition_matrix=PerStep(np.ones((3, 2, 1, 1))))
    with pytest.raises(ValueError, match=r"value must have shape \(..., 3, 1\), got \(2,\)"):
        model.log_prob([1, 2])
    with pytest.raises(TypeError, match="give mask by keyword"):
        model.log_prob([1, 2, 3], [True, False, False])
    with pytest.raises(ValueError, match=r"x must be finite.*inf at \[1, 0\]"):
        model.forward_filter([1, np.inf, 2])
    with pytest.raises(ValueError, match=r"the model has \(2,\), x has \(5,\)"):
        model.posterior_marginals(np.zeros((5, 3, 1)))
    with pytest.raises(ValueError, match="steps 3 to 4 are needed"):
        model.forecast([1, 2, 3], 2)


@pytest.mark.parametrize("prior", [([0], [[1]]), "diffuse"])
@pytest.mark.parametrize("method", ["log_prob", "forward_filter", "posterior_marginals"])
def test_overflow_is_an_error(prior, method):
    model = unit_model(5, transition_matrix=[[1e200]], initial_state_prior=prior)
    with pytest.raises(FloatingPointError, match="overflowed"):
        getattr(model, method)([nan, nan, nan, 1, 1])


def test_forecast_interval():
    ahead = unit_model(1).forecast([2], 2)
    assert_close(ahead.variance, [[2.5], [3.5]])
    half = 1.959963984540054 * ahead.stddev
    assert_close(ahead.interval(0.95), (1 - half, 1 + half))
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        ahead.interval(95)


def test_masked_series_longer_than_a_block():
    rng = np.random.default_rng(2)
    model = random_model(rng, 2, 1, 1100, varying=True)
    ys, mask = rng.normal(size=(150, 1100, 1)), rng.random(1100) < 0.2
    expected = model.log_prob(np.where(mask[:, None], nan, ys))
    assert_close(model.log_prob(ys, mask=mask), expected)


@pytest.mark.skipif(not pybayes.COMPILED, reason="too many steps for the pure build")
@pytest.mark.parametrize("prior", [([0], [[1]]), "diffuse"])
@pytest.mark.parametrize("masked", [False, True])
def test_log_prob_needs_no_memory_for_the_steps(prior, masked):
    y = np.zeros(2_000_000)
    mask = np.arange(len(y)) % 7 == 0 if masked else None
    tracemalloc.start()
    try:
        total = unit_model(len(y), initial_state_prior=prior).log_prob(y, mask=mask)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.isfinite(total)
    assert peak < y.nbytes / 10
