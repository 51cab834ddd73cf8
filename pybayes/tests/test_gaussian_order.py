"""After any sequence of calls, each Gaussian filter answers as one that caches nothing."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pybayes as pb
from pybayes.tests import gaussian_filters
from pybayes.tests.oracle import random_covariance, random_model, random_transition, with_gaps

hypothesis = pytest.importorskip("hypothesis")
stateful = pytest.importorskip("hypothesis.stateful")
st, rule = hypothesis.strategies, stateful.rule

NAMES = st.sampled_from(["A", "C", "Q", "R", "mean", "cov"])
CLONES = [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]


def close(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    assert np.allclose(actual, expected, 1e-8, 1e-8, equal_nan=True), (actual, expected)


def compare(y, mean, cov):
    """The textbook `Innovation`."""
    seen = ~np.isnan(y)
    v, S = (y - mean)[seen], cov[seen][:, seen]
    nis = v @ np.linalg.solve(S, v)
    return y - mean, cov, nis, -0.5 * (nis + np.linalg.slogdet(2 * np.pi * S)[1])


class Naive:
    def __init__(self, model):
        self.A, self.C, self.Q, self.R = (getattr(model, name)[0] for name in "ACQR")
        self.mean, self.cov = model.mean, model.cov
        self.y, self.predicted, self.other = np.full(len(self.R), np.nan), None, False

    def forecast(self, C=None, R=None):
        C, R = (self.C, self.R) if C is None else (C, R)
        return C @ self.mean, C @ self.cov @ C.T + R

    def S(self):
        return self.predicted or self.forecast()

    def predict(self):
        self.mean, self.cov = self.A @ self.mean, self.A @ self.cov @ self.A.T + self.Q
        self.y, self.predicted, self.other = np.full(len(self.R), np.nan), None, False

    def update(self, y, C=None, R=None):
        seen, (mean, S) = ~np.isnan(y), self.forecast(C, R)
        self.y, self.other = y, C is not None
        self.predicted = (mean, S) if seen.any() or self.other else None
        cross = (self.C if C is None else C)[seen] @ self.cov
        gain = np.linalg.solve(S[seen][:, seen], cross).T
        self.mean, self.cov = self.mean + gain @ (y - mean)[seen], self.cov - gain @ cross


class Order(stateful.RuleBasedStateMachine):
    """Reads are rules rather than invariants, since a read may refresh a stale cache."""

    @stateful.initialize(n=st.sampled_from([4, 1, 3]), seed=st.integers(0, 99))
    def start(self, n, seed):
        self.rng, self.n, self.results = np.random.default_rng(seed), n, []
        model = random_model(self.rng, n, 2, 1)
        self.filters = {k: gaussian_filters.of_model(k, model) for k in gaussian_filters.KINDS}
        self.naive = Naive(model)

    def observation(self, *shape):
        return with_gaps(self.rng, self.rng.normal(size=(1, *shape)))[0]

    def draw(self, name):
        if name in ("Q", "R", "cov"):
            return random_covariance(self.rng, 2 if name == "R" else self.n)
        if name == "A":
            return random_transition(self.rng, self.n)
        return self.rng.normal(size=self.n if name == "mean" else (2, self.n))

    def places(self, name):
        """For each filter, the object and attribute that hold a part of the model."""
        for kind, filt in self.filters.items():
            if name in ("mean", "cov"):
                yield filt.P, "mu" if name == "mean" else "R"
            elif name in "AC" and kind in ("extended", "unscented"):
                yield filt.f if name == "A" else filt.h, "matrix"
            else:
                yield from [(member, name) for member in gaussian_filters.members(filt)]

    @rule()
    def predict(self):
        for filt in (self.naive, *self.filters.values()):
            filt.predict()

    @rule()
    def update(self):
        y = self.observation(2)
        for filt in (self.naive, *self.filters.values()):
            filt.update(y)

    @rule(method=st.sampled_from(["bayes", "run", "smooth"]))
    def step(self, method):
        ys = self.observation(1 if method == "bayes" else 2, 2)
        for y in ys:
            self.naive.predict()
            self.naive.update(y)
        for kind, filt in self.filters.items():
            name = "run" if (kind, method) == ("imm", "smooth") else method
            getattr(filt, name)(ys[0] if method == "bayes" else ys)

    @rule(j=st.integers(1, 3), taken=st.booleans())
    def another_sensor(self, j, taken):
        y, C, R = self.observation(j), self.rng.normal(size=(j, self.n)), np.eye(j) + 0.5
        expected = compare(y, *self.naive.forecast(C, R))
        for kind, filt in self.filters.items():
            sensor = gaussian_filters.sensor(kind, C, R)
            if taken:
                filt.update(y, **sensor)
            else:
                for pair in zip(filt.innovation_of(y, **sensor), expected, strict=True):
                    close(*pair)
        if taken:
            self.naive.update(y, C, R)

    @rule(name=NAMES, in_place=st.booleans())
    def change(self, name, in_place):
        value = self.draw(name)
        setattr(self.naive, name, value)
        for holder, attribute in self.places(name):
            if in_place:
                getattr(holder, attribute)[:] = value
            else:
                setattr(holder, attribute, value.copy())

    @rule()
    def replace_the_posterior(self):
        self.naive.mean, self.naive.cov = self.draw("mean"), self.draw("cov")
        for filt in self.filters.values():
            filt.P = pb.GaussPdf(self.naive.mean.copy(), self.naive.cov.copy())

    @rule(clone=st.sampled_from(CLONES))
    def go_on_with_a_copy(self, clone):
        self.filters = {kind: clone(filt) for kind, filt in self.filters.items()}

    @rule(method=st.sampled_from(["bayes", "update", "run", "assign"]))
    def fail(self, method):
        for filt in self.filters.values():
            if method == "assign":
                with pytest.raises(ValueError, match="positive"):
                    gaussian_filters.members(filt)[0].Q = -np.eye(self.n)
            else:
                with pytest.raises(ValueError, match="impossible"):
                    getattr(filt, method)([[1, 1], [1e200, 0]] if method == "run" else [1e200, 0])

    @rule()
    def read_the_posterior(self):
        for filt in self.filters.values():
            mean, cov = filt.posterior().mean(), filt.posterior().covariance()
            close(mean, self.naive.mean)
            close(cov, self.naive.cov)
            self.results += [(mean, mean.copy()), (cov, cov.copy())]

    @rule()
    def read_the_latest_observation(self):
        value, cov, nis, log_likelihood = compare(self.naive.y, *self.naive.S())
        for filt in self.filters.values():
            close(filt.evidence_log(self.naive.y), log_likelihood)
            close(filt.nis, nis)
            close(filt.innovation, value)
            close(filt.S.R, cov)
            self.results += [(array, array.copy()) for array in (filt.S.mu, filt.S.R)]

    @rule()
    def score(self):
        y = self.rng.normal(size=2)
        moments = self.naive.forecast() if self.naive.other else self.naive.S()
        for filt in self.filters.values():
            close(filt.evidence_log(y), compare(y, *moments)[3])

    def teardown(self):
        if hasattr(self, "naive"):
            self.score()
            self.read_the_latest_observation()
            self.read_the_posterior()
            for result, original in self.results:
                assert_array_equal(result, original)


def test_any_order_of_calls():
    settings = hypothesis.settings(
        max_examples=40,
        stateful_step_count=20,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    stateful.run_state_machine_as_test(Order, settings=settings)
