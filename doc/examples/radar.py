"""Track a ship by range and bearing with an extended, an unscented and a particle filter.

The ship passes behind the radar, where its bearing jumps from pi to -pi. Draws radar.png.
"""

import matplotlib.pyplot as plt
import numpy as np

import pybayes

# The state is (east, north, east speed, north speed), in metres and steps.
A = np.eye(4) + np.eye(4, k=2)
Q = 0.2 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
R = np.diag([5.0, np.radians(4)]) ** 2
START, SPREAD = np.array([-400.0, 300, 3, -9]), np.diag([60.0, 60, 2, 2]) ** 2
STEPS = 70


def move(xs: np.ndarray) -> np.ndarray:
    return xs @ A.T


def sense(xs: np.ndarray) -> np.ndarray:
    return np.column_stack([np.hypot(xs[:, 0], xs[:, 1]), np.arctan2(xs[:, 1], xs[:, 0])])


def wrap(angles: np.ndarray) -> np.ndarray:
    return (angles + np.pi) % (2 * np.pi) - np.pi


class Echo(pybayes.CPdf):
    """The density of a range and bearing given the state, for a whole cloud at once."""

    def __init__(self) -> None:
        self._set_rvs(2, None, 4, None)
        self.noise = pybayes.GaussPdf(np.zeros(2), R)

    def eval_log_many(self, xs: np.ndarray, conds: np.ndarray) -> np.ndarray:
        errors = xs - sense(conds)
        errors[:, 1] = wrap(errors[:, 1])
        return self.noise.eval_log_many(errors)


def prior() -> pybayes.GaussPdf:
    return pybayes.GaussPdf(START, SPREAD)


rng = np.random.default_rng(3)
motion = pybayes.MLinGaussCPdf(Q, A, np.zeros(4))
states = [START + np.array([50, -40, 1, 0])]
for _ in range(STEPS):
    states.append(motion.sample(states[-1], rng=rng))
truth = np.array(states[1:])
ys = sense(truth) + rng.multivariate_normal(np.zeros(2), R, STEPS)
ys[:, 1] = wrap(ys[:, 1])
ys[45:53] = np.nan  # an island hides the ship

options = {"obs_angles": [1], "vectorized": True}
extended = pybayes.ExtendedKalmanFilter(move, sense, Q, R, prior(), **options)
unscented = pybayes.UnscentedKalmanFilter(move, sense, Q, R, prior(), **options)
smoother = pybayes.UnscentedKalmanFilter(move, sense, Q, R, prior(), **options)
particles = pybayes.ParticleFilter(20_000, prior(), motion, Echo(), rng=rng)
tracks = {
    "extended": extended.run(ys),
    "unscented": unscented.run(ys),
    "particles": particles.run(ys),
    "unscented, smoothed": smoother.smooth(ys),
}

figure, (plan, errors) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
echoes = ys[:, :1] * np.column_stack([np.cos(ys[:, 1]), np.sin(ys[:, 1])])
plan.plot(*echoes.T, ".", color="0.65", label="echoes")
plan.plot(*truth[:, :2].T, "k", linewidth=2, label="ship")
plan.plot(0, 0, "k^", label="radar")
for name, track in tracks.items():
    distances = np.hypot(*(track.means - truth)[:, :2].T)
    label = f"{name}: {np.sqrt(np.mean(distances**2)):.1f} m rms"
    plan.plot(*track.means[:, :2].T, linewidth=1)
    errors.plot(distances, linewidth=1.2, label=label)
    print(f"{label}, log-likelihood {track.log_likelihoods.sum():.1f}")
errors.axvspan(44.5, 52.5, color="0.92", label="no echoes")
plan.set(xlabel="east (m)", ylabel="north (m)", title="Tracks")
plan.axis("equal")
errors.set(xlabel="step", ylabel="distance from the ship (m)", title="Errors", ylim=(0, None))
plan.legend()
errors.legend()
figure.savefig("radar.png", dpi=110)
