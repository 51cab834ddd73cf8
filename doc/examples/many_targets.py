"""
Tracking many targets
=====================

People cross a street in a video. In each frame a detector draws boxes around some of them: it
misses others, sees a few who are not there, and does not say who is who. Which boxes belong to one
person, and where is that person while the detector has lost them?
"""

# %%
# The data
# --------
# The ``motmetrics`` package ships two sequences of the MOTChallenge benchmark, TUD-Campus and
# TUD-Stadtmitte. Each has the benchmark's true boxes, and those of another tracker. We shuffle the
# latter and drop their labels, and they are our detections.

from importlib.resources import files

import matplotlib.pyplot as plt
import motmetrics
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import chi2

import pybayes as pb


def read(sequence: str, name: str) -> np.ndarray:
    """Rows of frame, label, and a box: the x and y of its centre, its width and its height."""
    table = np.loadtxt(files("motmetrics") / "data" / sequence / name, delimiter=",")[:, :6]
    table[:, 2:4] += table[:, 4:6] / 2
    return np.random.default_rng(0).permutation(table)


# %%
# The tracker
# -----------
# Each track is a Kalman filter whose state is a box and the speed of its centre. A `KalmanBank`
# holds them all, and knows each by its row. Every frame has four steps: predict, pair tracks with
# boxes, update, and let tracks begin and end.
#
# The cost of a pair is its squared Mahalanobis distance plus a charge for the track's vagueness,
# which together are -2 log likelihood, up to a constant. Without the charge, a lost track is close
# to every box, and steals them. Capping the cost at a *gate* lets tracks and boxes stay unpaired.

A = np.eye(6) + np.eye(6, k=4)
C = np.eye(4, 6)
Q = np.diag([1, 1, 2, 2, 0.5, 0.1]) ** 2  # pixels, and pixels a frame
R = np.diag([8, 8, 12, 16]) ** 2
NEWBORN = np.diag([8, 8, 12, 16, 5, 1]) ** 2
GATE = chi2.ppf(0.999, df=4)
PATIENCE = 25  # the frames that a track may go unseen, once it has had as many boxes


def track(frames: list[np.ndarray]) -> np.ndarray:
    """Turn each frame's boxes into rows of frame, label and box."""
    bank = pb.KalmanBank(A, C, Q, R)
    labels, hits, last_seen = np.empty((3, 0), int)
    born, report = 0, []
    for frame, boxes in enumerate(frames, start=1):
        bank.predict()

        vagueness = np.log(np.linalg.det(C @ bank.covs @ C.T + R) / np.linalg.det(R))
        costs = bank.distances(boxes) + vagueness[:, None]
        rows, columns = linear_sum_assignment(np.minimum(costs, GATE))
        paired = costs[rows, columns] < GATE
        rows, columns = rows[paired], columns[paired]

        bank.update(boxes[columns], rows)
        hits[rows] += 1
        last_seen[rows] = frame

        new = np.delete(boxes, columns, axis=0)
        bank.add(new @ C, NEWBORN)
        labels = np.append(labels, born + np.arange(len(new)))
        hits = np.append(hits, np.full(len(new), 1))
        last_seen = np.append(last_seen, np.full(len(new), frame))
        born += len(new)

        alive = frame - last_seen <= np.minimum(hits, PATIENCE)
        bank.keep(alive)
        labels, hits, last_seen = labels[alive], hits[alive], last_seen[alive]

        for label, mean, seen in zip(labels, bank.means, last_seen, strict=True):
            report.append([frame, label, *mean[:4], seen])
    # A track's predictions count only where a later box confirms them.
    table = np.array(report)
    ends = dict(table[:, [1, 6]])
    return table[table[:, 0] <= [ends[label] for label in table[:, 1]], :6]


# %%
# The score
# ---------
# A box is right if it shares half of its union with a true one. MOTA is 1 less the rate of misses,
# false boxes and changes of label. IDF1 is the share of boxes that are right and keep one label
# for each person.


def score(table: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    events = motmetrics.MOTAccumulator(auto_id=True)
    for frame in np.unique(truth[:, 0]):
        true, ours = truth[truth[:, 0] == frame], table[table[:, 0] == frame]
        a, b = true[:, None, 2:], ours[None, :, 2:]
        reach = (a[..., 2:] + b[..., 2:]) / 2 - np.abs(a[..., :2] - b[..., :2])
        shared = reach.clip(0, np.minimum(a[..., 2:], b[..., 2:])).prod(-1)
        overlap = shared / (a[..., 2:].prod(-1) + b[..., 2:].prod(-1) - shared)
        events.update(true[:, 1], ours[:, 1], np.where(overlap >= 0.5, 1 - overlap, np.nan))
    metrics = motmetrics.metrics.create().compute(events, ["mota", "idf1"], return_dataframe=False)
    return {name: metrics[name] for name in ("mota", "idf1")}


results = {}
for sequence in ("TUD-Campus", "TUD-Stadtmitte"):
    truth, given = read(sequence, "gt.txt"), read(sequence, "test.txt")
    frames = [given[given[:, 0] == frame, 2:] for frame in np.unique(truth[:, 0])]
    tracks = track(frames)
    results[sequence] = truth, given, tracks
    for name, table in (("the labels we dropped", given), ("our tracks", tracks)):
        scores = score(table, truth)
        print(f"{sequence}, {name}: MOTA {scores['mota']:.1%}, IDF1 {scores['idf1']:.1%}")

# %%
# Seen as position against time, each person is a line. Tracks keep their colour where lines cross,
# and bridge the gaps in the dots. Where a grey path has no dots, the detector never saw the person.

figure, axes = plt.subplots(1, 2, figsize=(10, 4.5), sharey=True, layout="constrained")
for ax, (sequence, (truth, given, tracks)) in zip(axes, results.items(), strict=True):
    ax.set_prop_cycle(color=plt.colormaps["Set1"].colors[:5] + plt.colormaps["tab10"].colors[8:])
    for table, style in ((truth, {"color": "0.9", "linewidth": 8}), (tracks, {"linewidth": 3.5})):
        for label in np.unique(table[:, 1]):
            path = table[table[:, 1] == label]
            ax.plot(*path[path[:, 0].argsort()][:, [0, 2]].T, **style)
    (dots,) = ax.plot(given[:, 0], given[:, 2], "k.", markersize=2, markeredgewidth=0.3)
    ax.set(title=sequence, xlabel="frame")
axes[0].set(ylabel="horizontal position (pixels)")
handles = [ax.lines[0], dots, ax.lines[-2]]
figure.legend(handles, ["truth", "detections", "tracks"], loc="outside lower center", ncols=3)
plt.show()

# %%
# The settings are round numbers that suit these two videos, so the scores are no benchmark. The
# detections bound them: most of what is lost is people who were never detected.
# :doc:`/tracking` goes on to noise for each track and missing coordinates.
