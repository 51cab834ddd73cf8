"""
A first Kalman filter
=====================

A cart rolls along a track, pushed about at random. Once a second a sensor reports its position,
with an error of about 3 m, except for 15 seconds in a tunnel. Where is the cart, how fast is it
going, and how sure can we be?
"""

# %%
# The model
# ---------
# The *state* is what we want to know: position and speed. A linear Gaussian model says how it
# moves, and what the sensor sees::
#
#     x[t] = A x[t - 1] + noise of covariance Q
#     y[t] = C x[t]     + noise of covariance R
#
# Physics gives the motion in continuous time: position changes with speed, and speed with the
# random pushes. `discretize` turns that into A and Q for a step of one second.

import matplotlib.pyplot as plt
import numpy as np

import pybayes as pb

A, Q = pb.discretize(F=[[0, 1], [0, 0]], Qc=[[0, 0], [0, 0.1]], dt=1.0)
C, R = [[1, 0]], [[3.0**2]]

rng = np.random.default_rng(4)
states = [np.array([0.0, 1.0])]
for _ in range(80):
    states.append(rng.multivariate_normal(A @ states[-1], Q))
truth = np.array(states[1:])
ys = truth[:, 0] + rng.normal(scale=3, size=80)
ys[40:55] = np.nan  # the tunnel

# %%
# One observation at a time
# -------------------------
# The filter starts from a *prior*, our belief before the first observation. Each call of `bayes`
# moves the belief on by a step, and corrects it by the observation. A filter updates the density
# that it was given, so each filter gets its own.


def make_filter() -> pb.KalmanFilter:
    prior = pb.GaussPdf([0, 0], np.diag([10.0, 2.0]) ** 2)
    return pb.KalmanFilter(A=A, C=C, Q=Q, R=R, state_pdf=prior)


kalman = make_filter()
for y in ys[:5]:
    kalman.bayes(y)
    belief = kalman.posterior()
    print(f"saw {y:5.1f}: position {belief.mean()[0]:5.1f} ± {belief.variance()[0] ** 0.5:.1f}")

# %%
# A whole series
# --------------
# `run` does the same loop in one call, and keeps every step. A NaN is a missing observation. In
# the tunnel the filter can only predict, so its band widens until the sensor is back.
#
# `smooth` looks back as well: each estimate uses the later observations too. Its band is narrower,
# and it bridges the tunnel from both ends.

estimates = {"Filtered": make_filter().run(ys), "Smoothed": make_filter().smooth(ys)}

seconds = np.arange(1, 81)
figure, axes = plt.subplots(2, 2, figsize=(9, 5.5), sharex=True, sharey="row", layout="constrained")
for column, (title, (means, covs, _)) in zip(axes.T, estimates.items(), strict=True):
    for i, ax in enumerate(column):
        mean, error = means[:, i], 1.96 * np.sqrt(covs[:, i, i])
        ax.fill_between(seconds, mean - error, mean + error, alpha=0.25, lw=0, label="95% band")
        ax.plot(seconds, mean, label="estimate")
        ax.plot(seconds, truth[:, i], "k", linewidth=0.8, label="truth")
    column[0].plot(seconds, ys, ".", color="0.5", markersize=4, label="sensor")
    column[0].set(title=title)
    column[1].set(xlabel="seconds")
    print(f"{title}: {np.sqrt(np.mean((means - truth)[:, 0] ** 2)):.1f} m rms error")
axes[0, 0].set(ylabel="position (m)")
axes[1, 0].set(ylabel="speed (m/s)")
axes[0, 1].legend()
plt.show()

# %%
# The speed was never measured: the filter infers it from how the position changes.
# :doc:`/kalman` goes on to control inputs, several sensors and uneven steps.
