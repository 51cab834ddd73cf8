"""Bad input to a particle filter names its cause and its step, and changes nothing."""

import copy

import numpy as np
import pytest

import pybayes as pb
from pybayes.tests.particle_models import YS, assert_identical, linear, walk

PRIOR = pb.GaussPdf([0], [[1]])


class Faulty:
    """The identity, except at one call."""

    def __init__(self, fault, at):
        self.fault, self.remaining = fault, at

    def __call__(self, x):
        self.remaining -= 1
        return self.fault(x) if self.remaining == -1 else x


def raising(error):
    def fault(x):
        raise error

    return fault


def with_fault(fault, at, where):
    pdf = pb.AdditiveNoiseCPdf(Faulty(fault, at), PRIOR, vectorized=True)
    model = (pdf, walk()) if where == "transition" else (walk(), pdf)
    return pb.ParticleFilter(40, PRIOR, *model, resample_threshold=0.5, rng=0)


@pytest.mark.parametrize("where", ["transition", "observation"])
@pytest.mark.parametrize(
    ("fault", "kind", "text"),
    [
        (lambda x: x * np.nan, ValueError, "must be finite"),
        (lambda x: x[1:], ValueError, "must have shape"),
        (raising(ZeroDivisionError("mine")), ZeroDivisionError, "mine"),
    ],
)
def test_a_failed_callback_changes_nothing(where, fault, kind, text):
    filt, sound = with_fault(fault, 2, where), with_fault(None, -5, where)
    assert_identical(filt.run([1, 2]), sound.run([1, 2]))
    with pytest.raises(kind, match=f"at step 2: .*{text}"):
        filt.bayes(3)
    assert filt.evidence_log(2) == sound.evidence_log(2)
    assert_identical(filt.run([3, 4]), sound.run([3, 4]))


@pytest.mark.parametrize("method", ["run", "smooth"])
@pytest.mark.parametrize("error", [KeyError("key"), KeyboardInterrupt()])
def test_a_failed_series_changes_nothing(method, error):
    filt = with_fault(raising(error), 3, "observation")
    filt.bayes(0)
    particles, arguments = filt.posterior().particles, error.args
    with pytest.raises(type(error)) as caught:
        getattr(filt, method)([1, 2, 3])
    assert caught.value.args == arguments
    assert filt.posterior().particles is particles
    if isinstance(error, Exception):
        assert caught.value.__notes__[-1] == "at step 3 (ys[2])"


def test_a_collapsed_cloud():
    sensor = pb.AdditiveNoiseCPdf(lambda x: x, pb.UniPdf([-1], [1]), vectorized=True)
    filt = pb.ParticleFilter(100, PRIOR, walk(), sensor, rng=0)
    filt.bayes(0)
    before = copy.deepcopy(filt)
    with pytest.raises(ValueError, match="at step 1: the particle cloud has collapsed"):
        filt.bayes(100)
    with pytest.raises(ValueError, match=r"at step 2 \(ys\[1\]\): .* collapsed"):
        filt.run([0, 100])
    assert filt.evidence_log(100) == -np.inf
    assert_identical(filt.run([0.5, 0]), before.run([0.5, 0]))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_unfit_log_density(value):
    class Unfit(pb.MLinGaussCPdf):
        def eval_log(self, x, cond=None):
            return value

    with pytest.raises(ValueError, match=r"at step 0: .*NaN"):
        pb.ParticleFilter(5, PRIOR, walk(), Unfit([[1]], [[1]], [0])).bayes(0)
    with pytest.raises(ValueError, match="at step 0: "):
        pb.ParticleFilter(5, PRIOR, walk(), walk(), Unfit([[1]], [[1, 0]], [0])).bayes(0)


@pytest.mark.filterwarnings("ignore:overflow")
def test_overflowing_particles():
    filt = pb.ParticleFilter(5, PRIOR, pb.MLinGaussCPdf([[1]], [[1e200]], [0]), walk(), rng=0)
    with pytest.raises(FloatingPointError, match=r"at step 1 .* overflowed"):
        filt.run([np.nan] * 3)


def test_a_density_that_cannot_drop_a_coordinate():
    class Whole(pb.MLinGaussCPdf):
        def eval_log(self, x, cond=None):
            return 0.0

    filt = pb.ParticleFilter(5, PRIOR, walk(), Whole(np.eye(2), [[1], [1]], [0, 0]))
    filt.bayes(np.ma.masked_all(2))
    with pytest.raises(ValueError, match="at step 1: Whole cannot drop"):
        filt.bayes([1, np.nan])


def test_smoothing_needs_the_transition_density():
    class DrawsOnly(pb.CPdf):
        def sample(self, cond=None):
            return cond

    moves = DrawsOnly()
    moves._set_rvs(1, None, 1, None)
    filt = pb.ParticleFilter(5, PRIOR, moves, walk())
    particles = filt.posterior().particles
    with pytest.raises(NotImplementedError, match="DrawsOnly does not implement eval_log"):
        filt.smooth([1, 2])
    assert filt.posterior().particles is particles


@pytest.mark.parametrize(
    ("changes", "kind", "text"),
    [
        ({"n": 0}, ValueError, "n must be at least 1"),
        ({"n": 2.5}, TypeError, "n must be an integer"),
        ({"init_pdf": walk()}, TypeError, "init_pdf must be a Pdf"),
        ({"init_pdf": pb.EmpPdf([[0]])}, ValueError, "must have n = 5 particles, got 1"),
        ({"p_xt_xtp": None}, TypeError, "p_xt_xtp must be a CPdf"),
        ({"p_xt_xtp": PRIOR}, ValueError, "p_xt_xtp must have shape 1 and a cond_shape"),
        ({"p_yt_xt": PRIOR}, ValueError, "p_yt_xt must have cond_shape 1, got 0"),
        ({"proposal": walk()}, ValueError, "proposal must have shape 1 and cond_shape 2"),
        ({"proposal": len}, TypeError, "proposal must be a CPdf, a Filter or None"),
        ({"resampling": "best"}, ValueError, "resampling must be one of 'systematic'"),
        ({"resample_threshold": 50}, ValueError, "resample_threshold must be a share"),
        ({"resample_threshold": np.nan}, ValueError, "resample_threshold must be"),
        ({"rng": "seed"}, TypeError, "rng must be a seed"),
    ],
)
def test_bad_arguments(changes, kind, text):
    arguments = {"n": 5, "init_pdf": PRIOR, "p_xt_xtp": walk(), "p_yt_xt": walk()}
    with pytest.raises(kind, match=text):
        pb.ParticleFilter(**{**arguments, **changes})


def test_bad_data():
    filt = linear(5, control=True)
    with pytest.raises(ValueError, match=r"yt must have shape \(2,\), got \(3,\)"):
        filt.bayes([1, 2, 3], 0)
    with pytest.raises(ValueError, match="yt must be finite"):
        filt.bayes([1, np.inf], 0)
    with pytest.raises(ValueError, match=r"cond must have shape \(1,\), got None"):
        filt.bayes(YS[0])
    with pytest.raises(ValueError, match=r"conds must have shape \(6, 1\), got \(2,\)"):
        filt.run(YS, [1, 2])


@pytest.mark.parametrize(
    "kind", [pb.ParticleFilter, pb.MarginalizedParticleFilter, pb.EmpPdf, pb.MarginalizedEmpPdf]
)
def test_an_object_without_its_constructor_raises(kind):
    blank = kind.__new__(kind)
    calls = [lambda: blank.bayes(0), lambda: blank.run([0]), lambda: blank.smooth([0])]
    for call in calls if issubclass(kind, pb.Filter) else [blank.mean, blank.resample]:
        with pytest.raises((AttributeError, TypeError)):
            call()
