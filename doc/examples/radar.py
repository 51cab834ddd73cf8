"""
A nonlinear tracker with a compiled model
=========================================

A radar reports the range and bearing of a ship every ten seconds. The ship steers a curve, passes
behind an island, and now and then a wave gives a false echo. Where is the ship, where is it
heading, and how hard is it turning?
"""

# %%
# The model
# ---------
# The state is the position, the speed, the heading and the rate of turn. Neither the motion nor
# the sensor is linear, so functions take the place of the Kalman filter's matrices::
#
#     x[t] = f(x[t - 1]) + noise of covariance Q
#     y[t] = h(x[t])     + noise of covariance R
#
# Plain Python functions would do. With `numba.njit` the filter calls them from C, and a whole
# series never enters the interpreter. A tuple is the quickest thing to return.

import matplotlib.pyplot as plt
import numba
import numpy as np

import pybayes as pb

DT = 10.0


@numba.njit
def f(x: np.ndarray) -> tuple[float, ...]:
    east, north, speed, heading, rate = x
    course, way = heading + rate * DT / 2, speed * DT
    east, north = east + way * np.cos(course), north + way * np.sin(course)
    return east, north, speed, heading + rate * DT, rate


@numba.njit
def h(x: np.ndarray) -> tuple[float, float]:
    return np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])


Q = np.diag([1, 1, 0.05, 0.005, 3e-4]) ** 2
R = np.diag([25, np.radians(1.5)]) ** 2

rng = np.random.default_rng(7)
states = [np.array([-1200, 2200, 7, 3.6, 2e-3])]
for _ in range(100):
    states.append(rng.multivariate_normal(f(states[-1]), Q))
truth = np.array(states[1:])
ys = np.array([rng.multivariate_normal(h(x), R) for x in truth])
ys[60:72] = np.nan  # the island
ys[[20, 45, 85], 0] -= 600  # the waves

# %%
# The filter
# ----------
# The unscented filter follows a few points through `f` and `h`, so it needs no derivatives.
# `ExtendedKalmanFilter` takes the same arguments. The filter must know which numbers are angles:
# the ship passes due west of the radar, where its bearing jumps from π to -π.
#
# A `gate` of 0.999 lets through that share of the sound echoes, and treats the rest as missing.


def make_filter(R: np.ndarray = R) -> pb.UnscentedKalmanFilter:
    prior = pb.GaussPdf([-1150, 2250, 6, 3.5, 0], np.diag([100, 100, 2, 0.4, 3e-3]) ** 2)
    return pb.UnscentedKalmanFilter(f, h, Q, R, prior, state_angles=[3], obs_angles=[1])


tracks = {
    "filtered, no gate": make_filter().run(ys),
    "filtered": make_filter().run(ys, gate=0.999),
    "smoothed": make_filter().smooth(ys, gate=0.999),
}
smoothed = tracks["smoothed"]
print("rejected:", np.flatnonzero(smoothed.rejected))
for name, track in tracks.items():
    errors = np.hypot(*(track.means - truth)[:, :2].T)
    print(f"{name}: {np.sqrt(np.mean(errors**2)):.0f} m rms error")

figure, axes = plt.subplot_mosaic("ab;ac", figsize=(9, 5.5), layout="constrained")
plan, error, turn = axes.values()
minutes = np.arange(1, 101) * DT / 60
echoes = ys[:, :1] * np.column_stack([np.cos(ys[:, 1]), np.sin(ys[:, 1])])
plan.plot(*echoes.T, ".", color="0.6", markersize=4, label="echoes")
plan.plot(*echoes[smoothed.rejected].T, "x", color="C3", label="rejected")
plan.plot(*smoothed.means[:, :2].T, color="C2", linewidth=2.5, label="smoothed")
plan.plot(*truth[:, :2].T, "k", linewidth=0.8, label="ship")
plan.plot(0, 0, "k^", label="radar")
plan.set(xlabel="east (m)", ylabel="north (m)")
plan.axis("equal")
plan.legend()
for name, track in tracks.items():
    error.plot(minutes, np.hypot(*(track.means - truth)[:, :2].T), label=name)
error.axvspan(minutes[60], minutes[71], color="0.9", label="island")
error.set(ylabel="position error (m)", ylim=(0, 310))
error.legend(ncols=2, loc="upper center")
rate, spread = np.degrees([smoothed.means[:, 4], 1.96 * np.sqrt(smoothed.covs[:, 4, 4])]) * 60
turn.fill_between(minutes, rate - spread, rate + spread, color="C2", alpha=0.25, linewidth=0)
turn.plot(minutes, rate, "C2", label="smoothed, with 95% band")
turn.plot(minutes, np.degrees(truth[:, 4]) * 60, "k", linewidth=0.8, label="ship")
turn.set(xlabel="minutes", ylabel="turn (degrees a minute)")
turn.legend()
plt.show()

# %%
# Tuning
# ------
# We gave the filter the radar's true accuracy. If that is not known, `fit_filter` finds the values
# that make the echoes most likely, here from a poor guess. It takes any function from parameters
# to a filter.

sound = np.where(smoothed.rejected[:, None], np.nan, ys)
fit = pb.fit_filter(
    lambda p: make_filter(np.diag([p[0], np.radians(p[1])]) ** 2),
    initial=[100, 5],
    ys=sound,
    bounds=[(0, None), (0, None)],
)
(metres, degrees), errors = fit.params, fit.standard_errors
print(f"range: {metres:.0f} ± {errors[0]:.0f} m, bearing: {degrees:.1f} ± {errors[1]:.1f} degrees")
print("converged:", fit.converged)

# %%
# The truth was 25 m and 1.5 degrees. :doc:`/nonlinear` goes on to uneven steps, noise that depends
# on the state, and several sensors.
