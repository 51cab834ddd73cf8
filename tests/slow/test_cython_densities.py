"""Densities and state space models that a user writes in Cython."""

import importlib.util
import subprocess
import sys
import sysconfig

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pybayes as pb

pytestmark = pytest.mark.skipif(not pb.COMPILED, reason="cimport needs the compiled build")

SOURCE = """
from libc.math cimport fabs
from pybayes cimport LinearGaussianStateSpaceModel
from pybayes.pdfs cimport CPdf, MLinGaussCPdf
from pybayes.sts cimport LocalLevelStateSpaceModel

import numpy as np

cdef class Walk(CPdf):
    def __init__(self):
        self._set_rvs(1, None, 1, None)

    cpdef sample(self, cond=None):
        return self._check_cond(cond) + np.random.random()

    cpdef double eval_log(self, x, cond=None) except? -1:
        if x[0] > 100:
            raise OverflowError("too far")
        return -fabs(<double>x[0] - <double>cond[0])

cdef class Shifted(MLinGaussCPdf):
    cpdef sample(self, cond=None, rng=None):
        return MLinGaussCPdf.sample(self, cond, rng) + 1000

    cpdef double eval_log(self, x, cond=None) except? -1:
        return MLinGaussCPdf.eval_log(self, x, cond) + 1000

cdef class Twice(LocalLevelStateSpaceModel):
    cpdef forecast(self, y, num_steps, mask=None):
        return LocalLevelStateSpaceModel.forecast(self, y, 2 * num_steps, mask)

def variances(LinearGaussianStateSpaceModel model, y):
    return model.forecast(y, 1).variance[:, 0]
"""

SETUP = """
from Cython.Build import cythonize
from setuptools import Extension, setup

module = Extension("mine", ["mine.pyx"], extra_compile_args=["-O0"])
setup(ext_modules=cythonize([module], include_path=[{include!r}], language_level=3))
"""


@pytest.fixture(scope="module")
def mine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cython")
    (folder / "mine.pyx").write_text(SOURCE)
    (folder / "setup.py").write_text(SETUP.format(include=pb.get_include()))
    subprocess.run([sys.executable, "setup.py", "-q", "build_ext", "-i"], cwd=folder, check=True)
    path = folder / f"mine{sysconfig.get_config_var('EXT_SUFFIX')}"
    spec = importlib.util.spec_from_file_location("mine", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_a_subclass_of_cpdf_serves_a_cloud(mine):
    pdf = mine.Walk()
    draws = pdf.sample_many([0, 10, 20], rng=1)
    assert np.floor(draws).tolist() == [[0], [10], [20]]
    assert_array_equal(pdf.sample_many([0, 10, 20], rng=1), draws)
    assert pdf.eval_log_many(1, [0, 10, 20]).tolist() == [-1, -9, -19]
    with pytest.raises(OverflowError, match="too far"):
        pdf.eval_log_many([1, 200], 0)


def test_no_python_frame_runs_for_a_particle(mine):
    def frames(count):
        pdf, conds, events = mine.Walk(), np.zeros((count, 1)), []
        sys.setprofile(lambda frame, event, argument: events.append(event))
        try:
            pdf.eval_log_many(pdf.sample_many(conds, rng=1), conds)
        finally:
            sys.setprofile(None)
        return events.count("call")

    frames(1)  # fills caches
    assert frames(1000) == frames(10)


def test_overrides_of_a_built_in_are_not_bypassed(mine):
    arguments = [[1]], [[1]], [0]
    pdf, plain = mine.Shifted(*arguments), pb.MLinGaussCPdf(*arguments)
    draws = pdf.sample_many([0, 10], rng=1)
    assert_allclose(draws, [[1000], [1010]], atol=5)
    assert_array_equal(pdf.sample_many([0, 10], rng=1), draws)
    assert_allclose(pdf.eval_log_many(1, [0, 10]), plain.eval_log_many(1, [0, 10]) + 1000)


def test_a_python_subclass_overrides_the_cython_one(mine):
    class Constant(mine.Walk):
        def eval_log(self, x, cond=None):
            return 3.0

    assert Constant().eval_log_many(1, [0, 10]).tolist() == [3, 3]


def test_state_space_models_are_called_and_subclassed_from_c(mine):
    class Thrice(pb.sts.LocalLevelStateSpaceModel):
        def forecast(self, y, num_steps, mask=None):
            return super().forecast(y, 3 * num_steps, mask)

    assert_allclose(mine.variances(pb.sts.LocalLevelStateSpaceModel(2, 1.0), [1, 2]), [1])
    assert_allclose(mine.variances(mine.Twice(2, 1.0).copy(level_scale=2.0), [1, 2]), [4, 8])
    assert_allclose(mine.variances(Thrice(2, 1.0), [1, 2]), [1, 2, 3])
