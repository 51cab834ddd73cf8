"""What a release has saved opens in every later one, and carries on with the right numbers.

Each file in `saved/` was written by running this module, and must never be changed. Add one for
each release that changes what is pickled.
"""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pybayes as pb

FOLDER = Path(__file__).with_name("saved")


def gauss(variance=1.0):
    return pb.GaussPdf([0.0], [[variance]])


def filters():
    """Each of the model A = C = Q = R = 1, after observing 1 and 2."""
    one, walk = [[1.0]], pb.MLinGaussCPdf([[1.0]], [[1.0]], [0.0])
    linear = {"A": one, "C": one, "Q": one, "R": one}
    start = pb.MarginalizedEmpPdf([gauss(0) for _ in range(5)], np.ones((5, 1)))
    made = [
        pb.KalmanFilter(**linear, state_pdf=gauss(0)),
        pb.SquareRootKalmanFilter(**linear, state_pdf=gauss(0)),
        pb.ExtendedKalmanFilter(copy.copy, copy.copy, one, one, gauss(0)),
        pb.UnscentedKalmanFilter(copy.copy, copy.copy, one, one, gauss(0)),
        pb.MarginalizedParticleFilter(
            5, start, pb.MLinGaussCPdf([[0.0]], one, [0.0]), linear, rng=0
        ),
        pb.ParticleFilter(1000, gauss(0), walk, walk, rng=0),
    ]
    made.append(pb.IMMFilter(copy.deepcopy(made[:2]), np.full((2, 2), 0.5), [0.5, 0.5]))
    for estimator in made:
        estimator.run([1, 2])
    return made


def densities():
    return [
        gauss(2),
        pb.UniPdf([0], [3]),
        pb.LogNormPdf([0], [[2]]),
        pb.TruncatedNormPdf(0.5, 2, 0, 4),
        pb.GammaPdf(2, 3),
        pb.InverseGammaPdf(3, 2),
        pb.StudentTPdf([0], [[2]], 4),
        pb.MixturePdf([gauss(), gauss(3)], [0.2, 0.8]),
        pb.ProdPdf([gauss(), pb.GammaPdf(2, 3)]),
        pb.LinGaussCPdf(1, 2, 3, 4),
        pb.GaussCPdf(1, 1, copy.copy, np.diag),
        pb.GammaCPdf(0.5),
        pb.InverseGammaCPdf(0.5),
        pb.PoissonCPdf(),
        pb.AdditiveNoiseCPdf(copy.copy, gauss(2)),
        pb.ProdCPdf([pb.GammaCPdf(0.5), pb.GammaPdf(2, 3)]),
    ]


def models():
    level = pb.sts.LocalLevelStateSpaceModel(3, 1.0, gauss(), observation_noise_scale=1.0)
    varying = pb.PerStep(np.ones((3, 1, 1)))
    general = pb.LinearGaussianStateSpaceModel(3, varying, gauss(), [[1.0]], gauss(), gauss())
    return [level, general, pb.sts.AdditiveStateSpaceModel([level])]


@pytest.fixture(params=sorted(FOLDER.glob("*[0-9].pickle")), ids=lambda path: path.stem)
def saved(request):
    return pickle.loads(request.param.read_bytes())


def test_filters_carry_on(saved):
    assert len(saved["filters"]) >= 7
    for estimator in saved["filters"]:
        error = 0.15 if isinstance(estimator, pb.ParticleFilter) else 1e-8
        assert_allclose(estimator.run([3]).means[0, 0], 31 / 13, atol=error)


def test_densities_are_the_same(saved):
    for old, new in zip(saved["densities"], densities(), strict=True):
        x, cond = np.full(new.shape(), 2.0), np.full(new.cond_shape(), 1.5)
        assert type(old) is type(new)
        assert old.eval_log(x, cond) == new.eval_log(x, cond)


def test_models_and_fits_are_the_same(saved):
    for model in saved["models"]:
        assert_allclose(model.log_prob([[1], [2], [3]]), -5.231598, atol=1e-6)
    assert_allclose(saved["fit"].log_likelihood, -633.46456, atol=1e-5)


if __name__ == "__main__":
    fit = pb.sts.LocalLevel().fit(pb.datasets.nile().values)
    objects = {"filters": filters(), "densities": densities(), "models": models(), "fit": fit}
    with (FOLDER / f"{pb.__version__}.pickle").open("xb") as file:
        pickle.dump(objects, file, protocol=4)
