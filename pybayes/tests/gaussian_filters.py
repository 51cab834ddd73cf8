"""Every Gaussian filter on one linear model, with one way to say what differs between them."""

import numpy as np

import pybayes as pb

LINEAR = ["kalman", "square root"]
SINGLE = [*LINEAR, "extended", "unscented"]
KINDS = [*SINGLE, "imm"]


class Product:
    """x -> M x, as a function that can be pickled."""

    def __init__(self, matrix):
        self.matrix = np.array(matrix, float)

    def __call__(self, x):
        return self.matrix @ x

    def jacobian(self, x):
        return self.matrix


def make(kind, A, C, Q, R, prior):
    """A filter that holds copies of the matrices. An IMM's two modes are alike."""
    A, C, Q, R = (np.array(M, float) for M in (A, C, Q, R))
    if kind == "imm":
        modes = [make("kalman", A, C, Q, R, pb.GaussPdf(prior.mu, prior.R)) for _ in range(2)]
        return pb.IMMFilter(modes, [[0.9, 0.1], [0.3, 0.7]], [0.5, 0.5])
    if kind in LINEAR:
        cls = pb.KalmanFilter if kind == "kalman" else pb.SquareRootKalmanFilter
        return cls(A, None, C, None, Q, R, prior)
    f, h = Product(A), Product(C)
    if kind == "unscented":
        return pb.UnscentedKalmanFilter(f, h, Q, R, prior)
    return pb.ExtendedKalmanFilter(f, h, Q, R, prior, f_jacobian=f.jacobian, h_jacobian=h.jacobian)


def unit(kind, Q=0, prior=None):
    return make(kind, [[1]], [[1]], [[Q]], [[1]], prior or pb.GaussPdf([0], [[1]]))


def of_model(kind, model):
    """From the first step of an `oracle.Model`, less its offsets."""
    prior = pb.GaussPdf(model.mean.copy(), model.cov.copy())
    return make(kind, model.A[0], model.C[0], model.Q[0], model.R[0], prior)


def without_offsets(model):
    return model._replace(b=0 * model.b, d=0 * model.d)


def members(filt):
    """The filters that hold the matrices."""
    return getattr(filt, "filters", [filt])


def sensor(kind, C, R):
    """The keywords that give `update` another sensor."""
    if kind == "imm":
        return {"sensor": {"C": C, "R": R}}
    if kind in LINEAR:
        return {"C": C, "R": R}
    h = Product(C)
    return {"h": h, "R": R, **({"h_jacobian": h.jacobian} if kind == "extended" else {})}
