"""A tracker's frame: predict all tracks, compare each with each detection, and update."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from bench_kalman import agree
from harness import Race

import pybayes as pb

FRAMES = 10
A = np.kron([[1, 0.1], [0, 1]], np.eye(3))
C = np.eye(3, 6)
Q = np.kron([[1 / 3000, 1 / 200], [1 / 200, 1 / 10]], np.eye(3))
R = np.array([[1, 0.2, 0.1], [0.2, 1.5, 0.3], [0.1, 0.3, 2]])
PRIOR = np.diag([4.0, 4, 4, 9, 9, 9])

Frames = list[tuple[np.ndarray, np.ndarray]]  # the detections, and the track of each
Answer = tuple[np.ndarray, ...]


def scene(tracks: int) -> tuple[np.ndarray, Frames]:
    rng = np.random.default_rng(0)
    states = start = rng.normal(size=(tracks, 6)) * [100, 100, 100, 3, 3, 3]
    frames = []
    for _ in range(FRAMES):
        states, rows = states @ A.T, rng.permutation(tracks)
        frames.append((states[rows, :3] + rng.normal(size=(tracks, 3)), rows))
    return start, frames


def with_bank(start: np.ndarray, frames: Frames) -> Answer:
    bank = pb.KalmanBank(A, C, Q, R)
    bank.add(start, PRIOR)
    for ys, rows in frames:
        bank.predict()
        distances = bank.distances(ys)
        log_likelihoods = bank.update(ys, rows)
        means = bank.means
    return means, bank.covs, distances, log_likelihoods


def whitened(W: np.ndarray, predicted: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """|W y - W C x|^2, with all products in one call of BLAS."""
    maps = np.concatenate([W, -W @ predicted[:, :, None]], axis=2)
    z = (maps.reshape(-1, 4) @ np.vstack([ys.T, np.ones(len(ys))])).reshape(len(W), 3, -1)
    return np.einsum("ijk,ijk->ik", z, z)


def expanded(W: np.ndarray, predicted: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """The square multiplied out. It loses twice the digits, so it fails on map coordinates."""
    maps = np.concatenate([W, -W @ predicted[:, :, None]], axis=2)
    points = np.column_stack([ys, np.ones(len(ys))])
    forms, products = maps.swapaxes(1, 2) @ maps, points[:, :, None] * points[:, None]
    return forms.reshape(-1, 16) @ products.reshape(-1, 16).T


def with_numpy(measure: Callable[..., np.ndarray], start: np.ndarray, frames: Frames) -> Answer:
    """Shared matrices go to BLAS as Kronecker products, and each S is factored only once."""
    x, P = start, np.tile(PRIOR, (len(start), 1, 1))
    AA, CC, CI = np.kron(A, A).T, np.kron(C, C).T, np.kron(C, np.eye(6)).T
    for ys, rows in frames:
        x, flat = x @ A.T, P.reshape(-1, 36) @ AA + Q.ravel()
        L = np.linalg.cholesky((flat @ CC).reshape(-1, 3, 3) + R)
        W, predicted = np.linalg.inv(L), x @ C.T
        distances = measure(W, predicted, ys)
        W, P = W[rows], flat.reshape(-1, 6, 6)
        G = W @ (flat[rows] @ CI).reshape(-1, 3, 6)
        z = np.einsum("ijk,ik->ij", W, ys - predicted[rows])
        x[rows] += np.einsum("ij,ijk->ik", z, G)
        P[rows] -= np.ascontiguousarray(G.swapaxes(1, 2)) @ G
        log_det = np.log(np.einsum("ijj->ij", W)).sum(1)
        log_likelihoods = log_det - 0.5 * ((z * z).sum(1) + 3 * np.log(2 * np.pi))
    return x, P, distances, log_likelihoods


def with_plain_numpy(start: np.ndarray, frames: Frames) -> Answer:
    """The textbook's formulas on stacks."""
    x, P = start, np.tile(PRIOR, (len(start), 1, 1))
    for ys, rows in frames:
        x, P = x @ A.T, A @ P @ A.T + Q
        S, v = C @ P @ C.T + R, ys - (x @ C.T)[:, None]
        inverse, pairs = np.linalg.inv(S), (rows, np.arange(len(ys)))
        distances = np.einsum("ijk,ijk->ij", v @ inverse, v)
        K = P[rows] @ C.T @ inverse[rows]
        x[rows] += np.einsum("ijk,ik->ij", K, v[pairs])
        P[rows] -= K @ C @ P[rows]
        log_likelihoods = -0.5 * (distances[pairs] + np.linalg.slogdet(2 * np.pi * S[rows])[1])
    return x, P, distances, log_likelihoods


def races() -> Iterator[Race]:
    peers: dict[str, Callable[..., Answer]] = {
        "plain": with_plain_numpy,
        "whitened": partial(with_numpy, whitened),
        "expanded": partial(with_numpy, expanded),
    }
    rows = [(500, "plain", None), (500, "whitened", 15), (500, "expanded", None)]
    for tracks, name, target in [*rows, (20, "whitened", None)]:
        work, title = scene(tracks), f"KalmanBank frame, {tracks} tracks and detections, 6 x 3"
        peer = {f"NumPy, {name}": partial(peers[name], *work)}
        yield Race(title, target, FRAMES, partial(with_bank, *work), peer, agree)
