"""
A target that manoeuvres
========================

An aircraft flies straight, and now and then turns. A Kalman filter that expects little acceleration
lags in the turns, and one that expects much is noisy between them. An `IMMFilter` runs a filter for
each kind of motion, and weighs them by how well each explains the latest observations.
"""

import matplotlib.pyplot as plt
import numpy as np

import pybayes

# The state is (east, north, east speed, north speed), in metres and seconds.
C, R = np.eye(2, 4), 40.0**2 * np.eye(2)
START = np.array([0.0, 0, 100, 0])
RATES = {"straight": 0.0, "left turn": np.radians(6), "right turn": np.radians(-6)}
PLAN = ["straight", "left turn", "straight", "right turn", "straight"]
SECONDS = [35, 25, 30, 25, 35]


def transition(rate: float) -> np.ndarray:
    """One second at a constant speed and rate of turn."""
    along, across = np.sinc(rate / np.pi), np.sin(rate / 2) * np.sinc(rate / (2 * np.pi))
    travel = np.array([[along, -across], [across, along]])
    rotation = np.array([[np.cos(rate), -np.sin(rate)], [np.sin(rate), np.cos(rate)]])
    return np.block([[np.eye(2), travel], [np.zeros((2, 2)), rotation]])


def kalman(rate: float, acceleration: float) -> pybayes.KalmanFilter:
    Q = acceleration**2 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
    prior = pybayes.GaussPdf(START, np.diag([40.0, 40, 10, 10]) ** 2)
    return pybayes.KalmanFilter(transition(rate), C=C, Q=Q, R=R, state_pdf=prior)


flown = np.repeat(PLAN, SECONDS)
states = [START]
for mode in flown:
    states.append(transition(RATES[mode]) @ states[-1])
truth = np.array(states[1:])[:, :2]
ys = truth + np.random.default_rng(0).multivariate_normal(np.zeros(2), R, len(truth))

switches = [[0.96, 0.02, 0.02], [0.05, 0.95, 0], [0.05, 0, 0.95]]
imm = pybayes.IMMFilter([kalman(rate, 0.5) for rate in RATES.values()], switches, [1, 0, 0])
positions, probabilities = [], []
for y in ys:
    imm.bayes(y)
    positions.append(imm.posterior().mean()[:2])
    probabilities.append(imm.mode_probs)
tracks = {
    "calm Kalman": kalman(0, 2).run(ys).means[:, :2],
    "agile Kalman": kalman(0, 12).run(ys).means[:, :2],
    "IMM": np.array(positions),
}

figure, axes = plt.subplot_mosaic(
    [["plan", "errors"], ["plan", "modes"]], figsize=(11, 5.5), layout="constrained"
)
axes["plan"].plot(*ys.T / 1000, ".", color="0.65", label="observations")
for name, track in tracks.items():
    distances = np.hypot(*(track - truth).T)
    label = f"{name}: {np.sqrt(np.mean(distances**2)):.0f} m rms"
    axes["plan"].plot(*track.T / 1000, linewidth=1, label=name)
    axes["errors"].plot(distances, linewidth=1.2, label=label)
    print(label)
for name, chances, colour in zip(
    RATES, np.transpose(probabilities), ["k", "C3", "C4"], strict=True
):
    axes["modes"].plot(chances, color=colour, linewidth=1.2, label=name)
    if RATES[name]:
        axes["modes"].fill_between(range(len(ys)), flown == name, color=colour, alpha=0.12, lw=0)
axes["plan"].set(xlabel="east (km)", ylabel="north (km)", title="Tracks")
axes["plan"].axis("equal")
axes["errors"].set(ylabel="error (m)", title="Errors")
axes["errors"].margins(y=0.3)
axes["errors"].set_ylim(bottom=0)
axes["modes"].set(xlabel="seconds", ylabel="probability", title="Modes; true turns are shaded")
axes["modes"].set(ylim=(0, 1.25), yticks=[0, 0.5, 1])
axes["plan"].legend(loc="lower left", bbox_to_anchor=(0, 0.12))
for name in ("errors", "modes"):
    axes[name].legend(loc="upper center", ncols=3, fontsize=8, frameon=False, columnspacing=1)
plt.show()
