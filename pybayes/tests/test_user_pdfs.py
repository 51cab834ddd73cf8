"""The base classes, and densities that users write on them."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pybayes as pb

CONDS = np.array([[0.0], [10.0], [20.0]])


class Walk(pb.CPdf):
    """Knows nothing of clouds or of rng."""

    def __init__(self, rv=None, cond_rv=None):
        self._set_rvs(1, rv, 1, cond_rv)

    def sample(self, cond=None):
        return self._check_cond(cond) + np.random.randn()

    def eval_log(self, x, cond=None):
        return -0.5 * (self._check_x(x) - cond) ** 2  # an array of one number


def walk_with(**methods):
    return type("Mine", (Walk,), methods)()


@pytest.mark.parametrize("base", [pb.CPdf, pb.Pdf, pb.AbstractGaussPdf])
def test_abstract_methods(base):
    pdf = base()
    for call in (pdf.mean, pdf.variance, pdf.sample, pdf.shape):
        with pytest.raises(NotImplementedError, match=base.__name__):
            call()
    with pytest.raises(NotImplementedError):
        pdf.eval_log([0])
    with pytest.raises(NotImplementedError):
        pdf.samples(2)


def test_random_variables_are_anonymous_or_checked():
    part = pb.RVComp(1, "x")
    assert (Walk().shape(), Walk().cond_shape(), pb.Pdf().cond_shape()) == (1, 1, 0)
    assert Walk([part]).rv.components == Walk(None, pb.RV(part)).cond_rv.components == [part]
    with pytest.raises(ValueError, match="cond_rv must have dimension 1, got 2"):
        Walk(None, [pb.RVComp(2)])
    with pytest.raises(TypeError, match="RVComp"):
        Walk("x")


def test_scalar_methods_serve_a_cloud():
    assert_allclose(Walk().sample_many(CONDS, rng=0), CONDS, atol=5)
    assert_array_equal(Walk().eval_log_many(2, [0, 10, 20]), [-2, -32, -162])
    assert stats.kstest(Walk().samples(2000, [3], rng=0)[:, 0] - 3, "norm").pvalue > 1e-3
    assert pickle.loads(pickle.dumps(Walk())).shape() == 1


def test_rng_governs_draws_from_the_global_stream_and_restores_it():
    expected = np.random.RandomState(1).randn(3)
    np.random.seed(1)
    first = np.random.randn()  # leaves the second of a pair cached
    draws = [Walk().sample_many(CONDS, rng=seed) for seed in (5, 5, 6)]
    with pytest.raises(ZeroDivisionError):
        walk_with(sample=lambda self, cond: np.random.randn() / 0).sample_many(CONDS, rng=5)
    assert_array_equal([first, *np.random.randn(2)], expected)
    assert_array_equal(draws[0], draws[1])
    assert not np.array_equal(draws[0], draws[2])


def test_without_rng_the_global_stream_is_used_as_it_is():
    np.random.seed(1)
    assert_array_equal(Walk().sample_many(CONDS), CONDS + np.random.RandomState(1).randn(3, 1))


def test_threads_with_their_own_rng_do_not_disturb_each_other():
    def run(seed):
        return Walk().samples(3000, [0], rng=seed)

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(run, range(4))), list(map(run, range(4))))


def test_rng_is_passed_to_a_sample_that_names_it():
    pdf = walk_with(sample=lambda self, cond=None, rng=None: cond + rng.random())
    assert_array_equal(
        pdf.sample_many(CONDS, rng=3), CONDS + np.random.default_rng(3).random((3, 1))
    )


def test_an_unconditional_pdf_gets_no_condition():
    class Point(pb.Pdf):
        def __init__(self):
            self._set_rv(2, None)

        def sample(self, cond=None):
            return [1, 2] if cond is None else None

        def eval_log(self, x, cond=None):
            return x.sum() if cond is None else None

    assert Point().samples(2).tolist() == [[1, 2], [1, 2]]
    assert pb.MixturePdf([Point()]).eval_log_many([[1, 2], [3, 4]]).tolist() == [3, 7]


def test_vectorised_overrides_are_used_inside_other_densities():
    pdf = walk_with(
        sample_many=lambda self, conds, rng=None: conds + rng.integers(1, 2),
        eval_log_many=lambda self, xs, conds=None: np.hstack([xs, conds]).sum(axis=1),
    )
    assert_array_equal(pb.ProdCPdf([pdf]).sample_many(CONDS), CONDS + 1)
    assert_array_equal(pb.ProdCPdf([pdf]).eval_log_many(1, CONDS), [1, 11, 21])
    unaware = walk_with(sample_many=lambda self, conds: np.random.normal(conds))
    assert_array_equal(unaware.samples(3, [0], rng=1), unaware.samples(3, [0], rng=1))


def test_a_method_set_on_one_object_is_honoured():
    pdf = pb.MLinGaussCPdf([[1]], [[1]], [0])
    pdf.sample, pdf.eval_log = lambda cond: -cond, lambda x, cond: 7
    assert_array_equal(pdf.sample_many(CONDS, rng=0), -CONDS)
    assert_array_equal(pdf.eval_log_many(0, CONDS), [7, 7, 7])


def test_methods_may_change_their_arguments_and_reuse_their_results():
    buffer, conds = np.empty(1), CONDS.copy()

    def sample(self, cond):
        cond += 1
        buffer[:] = cond
        return buffer

    def eval_log(self, x, cond):
        x += cond
        return x[0]

    pdf = walk_with(sample=sample, eval_log=eval_log)
    assert_array_equal(pdf.sample_many(conds), CONDS + 1)
    assert_array_equal(pdf.eval_log_many(2, conds), [2, 12, 22])
    assert_array_equal(conds, CONDS)


@pytest.mark.parametrize(
    ("method", "result", "error", "message"),
    [
        ("sample", [1, 2], ValueError, r"must have shape \(1,\), got \(2,\)"),
        ("sample", [np.nan], ValueError, "must be finite"),
        ("sample", None, TypeError, "got None"),
        ("sample_many", np.ones((2, 1)), ValueError, r"must have shape \(3, 1\), got \(2, 1\)"),
        ("eval_log", np.nan, ValueError, "must not be NaN"),
        ("eval_log", [1, 2], ValueError, "must be one number"),
        ("eval_log", None, TypeError, "got None"),
        ("eval_log_many", [0, np.nan, 0], ValueError, "for row 1"),
        ("eval_log_many", 0.0, ValueError, r"must have shape \(3,\)"),
    ],
)
def test_bad_results_name_the_method(method, result, error, message):
    outer = pb.ProdCPdf([walk_with(**{method: lambda self, *arguments: result})])
    call = outer.sample_many if "sample" in method else lambda c: outer.eval_log_many(0, c)
    with pytest.raises(error, match=rf"Mine.{method}\(\).*{message}"):
        call(CONDS)


def test_a_base_class_written_from_scratch():
    class Box(pb.AbstractGaussPdf):
        def __init__(self, mean, cov):
            self.mu, self.R = mean, cov
            self.width = np.sqrt(12 * cov[0, 0])
            self._set_rv(1, None)

        def sample(self, cond=None):
            return self.mu + self.width * (np.random.random() - 0.5)

        def eval_log(self, x, cond=None):
            return -np.log(self.width) if abs(x - self.mu) < self.width / 2 else -np.inf

    pdf, conds = pb.LinGaussCPdf(1, 0, 1, 0, base_class=Box), [[0, 3], [9, 1 / 3]]
    assert_allclose(pdf.eval_log_many([2, 7], conds), [-np.log(6), -np.inf])
    assert (np.abs(pdf.sample_many(conds, rng=0)[:, 0] - [0, 9]) < [3, 1]).all()
    assert_array_equal(pdf.sample(conds[0], rng=1), pdf.sample(conds[0], rng=1))


def test_copies_keep_the_slots_of_a_subclass():
    class Tagged(pb.GaussPdf):
        __module__ = "application"
        __slots__ = ("tags", "unset")

    pdf = Tagged([0], [[1]])
    pdf.tags = ["prior"]
    shallow, deep = copy.copy(pdf), copy.deepcopy(pdf)
    assert shallow.tags is pdf.tags
    assert deep.tags == ["prior"]
    assert deep.tags is not pdf.tags
    assert not hasattr(deep, "unset")


def test_unset_variables_are_named_as_such():
    for pdf in (pb.CPdf(), copy.copy(pb.CPdf())):
        for name in ("rv", "cond_rv"):
            with pytest.raises(AttributeError, match="must call _set_rvs"):
                getattr(pdf, name)


def test_a_pdf_that_only_assigns_rv_can_be_a_factor():
    class Ones(pb.Pdf):
        def __init__(self):
            self.rv = np.array([pb.RVComp(1), pb.RVComp(1)])

        def sample(self, cond=None):
            return np.ones(2)

    factor = Ones()
    assert_array_equal(pb.ProdCPdf([factor], rv=factor.rv).sample(), [1, 1])


@pytest.mark.parametrize("angles", [0, {0}, range(1), np.array([0])])
def test_angles_may_be_one_position_or_any_collection(angles):
    pdf = pb.AdditiveNoiseCPdf(None, pb.GaussPdf([0], [[1]]), angles=angles)
    assert_allclose(pdf.eval_log(2 * np.pi + 0.5, 0), stats.norm.logpdf(0.5))


def test_an_array_as_a_count_is_refused_by_name():
    with pytest.raises(TypeError, match="n must be an integer"):
        Walk().samples(np.array([1, 2]), [0])


def test_transition_using_takes_a_density_whose_samples_has_no_rng():
    pdf = walk_with(sample=lambda self, cond: cond + 1, samples=lambda self, n, cond=None: None)
    cloud = pb.EmpPdf(CONDS.copy())
    cloud.transition_using(1, pdf)
    assert_array_equal(cloud.particles, [[0], [11], [20]])
