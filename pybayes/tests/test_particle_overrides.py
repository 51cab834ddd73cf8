"""What a subclass or an instance replaces is used, and so are the names that old programs know."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pybayes as pb
from pybayes.tests.particle_models import assert_identical, walk

YS = [0.5, -0.2, 1.0]
FIXED = {"A": [[0.9]], "C": [[1.0]]}


def plain(kind=pb.ParticleFilter, moves=None, sensor=None, **options):
    prior = pb.GaussPdf([1], [[1]])
    return kind(50, prior, moves or walk(), sensor or walk(), rng=0, **options)


def marginalized(kind=pb.MarginalizedParticleFilter, moves=None, **options):
    prior = pb.ProdPdf([pb.GaussPdf([0], [[1]]), pb.UniPdf([1], [2])])
    return kind(20, prior, moves or pb.GammaCPdf(0.1), FIXED, rng=0, **options)


def with_property(base, name, value):
    return type("Mine", (base,), {name: property(lambda self: value)})


def double(c):
    return 2 * c


NOISE, PAIR = pb.GaussPdf([0], [[1]]), [pb.GaussPdf([0], [[1]]), pb.GaussPdf([3], [[1]])]
PARAMETERS = [
    (pb.GaussPdf, {"mean": [0], "cov": [[1]]}, "mu", np.array([2.0])),
    (pb.GaussPdf, {"mean": [0], "cov": [[1]]}, "R", np.array([[5.0]])),
    (pb.LogNormPdf, {"mean": [0], "cov": [[1]]}, "mu", np.array([2.0])),
    (pb.StudentTPdf, {"mean": [0], "scale": [[1]], "dof": 5}, "R", np.array([[5.0]])),
    (pb.StudentTPdf, {"mean": [0], "scale": [[1]], "dof": 5}, "dof", 9.0),
    (pb.UniPdf, {"a": [0], "b": [1]}, "b", np.array([4.0])),
    (pb.GammaPdf, {"k": 2, "theta": 1}, "theta", 3.0),
    (pb.InverseGammaPdf, {"alpha": 3, "beta": 1}, "alpha", 4.0),
    (pb.TruncatedNormPdf, {"mean": 0, "sigma_sq": 1, "a": 0}, "a", 0.5),
    (pb.MixturePdf, {"components": PAIR}, "weights", np.array([1.0, 3.0])),
    (pb.GammaCPdf, {"gamma": 0.1}, "gamma", 0.5),
    (pb.MLinGaussCPdf, {"cov": [[1]], "A": [[1]], "b": [0]}, "A", np.array([[2.0]])),
    (pb.MLinGaussCPdf, {"cov": [[1]], "A": [[1]], "b": [0]}, "cov", np.array([[5.0]])),
    (pb.GaussCPdf, {"shape": 1, "cond_shape": 1, "f": np.sin, "g": np.exp}, "f", double),
    (pb.AdditiveNoiseCPdf, {"f": None, "noise": NOISE}, "f", double),
    (pb.PoissonCPdf, {}, "f", double),
]


@pytest.mark.parametrize(("base", "arguments", "name", "value"), PARAMETERS)
def test_a_property_of_a_density_counts(base, arguments, name, value):
    pdf, assigned = with_property(base, name, value)(**arguments), base(**arguments)
    setattr(assigned, name, value)
    for ask in (
        lambda each: each.mean([1.5]),
        lambda each: each.variance([1.5]),
        lambda each: each.eval_log([1.0], [1.5]),
        lambda each: each.eval_log_many([[1.0], [2.0]], [1.5]),
        lambda each: each.samples(3, [1.5], rng=0),
    ):
        assert_array_equal(ask(pdf), ask(assigned))


def test_a_method_for_f_counts_in_a_filter():
    class Doubling(pb.AdditiveNoiseCPdf):
        def f(self, c):
            return 2 * c

    want = plain(moves=pb.AdditiveNoiseCPdf(double, NOISE)).run(YS)
    assert_identical(plain(moves=Doubling(None, NOISE)).run(YS), want)


@pytest.mark.parametrize("method", ["run", "smooth"])
@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (plain, "p_xt_xtp", walk(5)),
        (plain, "p_yt_xt", walk(5)),
        (plain, "proposal", pb.MLinGaussCPdf([[0.5]], [[0.5, 0.5]], [0])),
        (plain, "resample_threshold", 0.0),
        (marginalized, "resampling", "residual"),
        (marginalized, "p_bt_btp", pb.GammaCPdf(0.3)),
    ],
)
def test_a_property_of_a_filter_counts(make, name, value, method):
    assigned = make()
    filt = make(with_property(type(assigned), name, value))
    setattr(assigned, name, value)
    got, want = getattr(filt, method)(YS), getattr(assigned, method)(YS)
    assert_array_equal(got.log_likelihoods, want.log_likelihoods)
    assert_array_equal(filt.posterior().particles, assigned.posterior().particles)


@pytest.mark.parametrize("make", [plain, marginalized])
@pytest.mark.parametrize("name", ["bayes", "predict", "update", "evidence_log"])
@pytest.mark.parametrize("where", ["instance", "subclass"])
def test_run_calls_a_replaced_method(make, name, where):
    base, calls = type(make()), []

    def counted(self, *arguments):
        calls.append(name)
        return getattr(base, name)(self, *arguments)

    filt = make(type("Mine", (base,), {name: counted} if where == "subclass" else {}))
    if where == "instance":
        setattr(filt, name, counted.__get__(filt))
    assert_allclose(filt.run(YS).log_likelihoods, make().run(YS).log_likelihoods)
    assert len(calls) == len(YS)


def test_methods_that_only_share_the_names_of_the_halves_are_left_alone():
    class Tracker(pb.ParticleFilter):
        def update(self, y):
            self.bayes(y)

    class Forecaster(pb.ParticleFilter):
        def predict(self, steps):
            return self.posterior().mean().repeat(steps)

    want = plain()
    want.bayes(0.5)
    tracker, forecaster = plain(Tracker), plain(Forecaster)
    tracker.update(0.5)
    with pytest.warns(pb.PyBayesWarning, match=r"passes over Forecaster.predict\(\)"):
        forecaster.bayes(0.5)
    assert tracker.posterior().mean() == forecaster.predict(1) == want.posterior().mean()


def test_emp_is_the_posterior():
    filt = plain(moves=walk(0))
    assert filt.emp is filt.posterior()
    filt.emp = pb.EmpPdf(np.full((7, 1), 3.0))
    assert_allclose(filt.run(YS).means, np.full((3, 1), 3), rtol=1e-15)
    with pytest.raises(ValueError, match="emp must be an EmpPdf of shape 1"):
        filt.emp = pb.EmpPdf(np.zeros((7, 2)))


def test_kalmans_show_each_particles_filter():
    filt, twin = marginalized(), marginalized()
    for y in YS:
        assert len(filt.kalmans) == 20
        filt.bayes(y)
        twin.bayes(y)
    assert filt.memp is filt.posterior()
    assert_allclose(filt.memp.mean(), twin.memp.mean())
    for kalman, gauss, b in zip(filt.kalmans, filt.memp.gausses, filt.memp.particles, strict=True):
        assert kalman.posterior() is gauss
        assert (0.9, b, b) == (kalman.A, kalman.Q, kalman.R)
    assert len(pickle.loads(pickle.dumps(filt)).kalmans) == 20


def test_edits_of_kalmans_count():
    filt = marginalized()
    for kalman in filt.kalmans:
        kalman.A = [[2.0]]
        kalman.posterior().mu[0] = 5
    for mean in 10, 20:
        filt.bayes(np.nan)
        assert_allclose(filt.posterior().mean()[0], mean)
