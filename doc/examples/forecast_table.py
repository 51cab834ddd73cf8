"""
Forecasting a table
===================

Three shops have sent in six years of monthly sales, as one CSV file. It is as such files are: the
months are text, some are missing, one shop opened late, and one figure has a digit too many. What
will each shop sell next year, and how far can we trust the answer?
"""

# %%
# The table
# ---------
# We make the file up, so that this page runs anywhere. With your own, start at `read_csv`.

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pybayes import plot, sts

rng = np.random.default_rng(2)
months = pd.date_range("2019-01", periods=72, freq="MS")
summer = -np.cos(2 * np.pi * (months.month - 1) / 12)
logs = {
    "Harbour": 6.0 + 0.007 * np.arange(72) + 0.3 * summer,
    "High Street": 6.8 + 0.4 * (months.month == 12) + rng.normal(0, 0.015, 72).cumsum(),
    "Station": 5.0 + 0.01 * np.arange(72),
}
sales = np.exp(pd.DataFrame(logs) + rng.normal(0, 0.05, (72, 3))).round()
sales.loc[64, "Harbour"] *= 10
sales.loc[30:33, "High Street"] = sales.loc[:49, "Station"] = np.nan
rows = sales.assign(month=months.strftime("%b %Y")).melt("month", None, "shop", "sales").dropna()

table = pd.read_csv(io.StringIO(rows.to_csv(index=False)))
print(table.head(3))

# %%
# One shop
# --------
# `Auto` needs only a column of dates and a column of values. It reads the step and the season from
# the dates, and averages over many models of trend and season, by how well each predicts the data.
# The summary says what it found. It left out the figure with the extra digit.

harbour = table.loc[table["shop"] == "Harbour", ["month", "sales"]]
fit = sts.Auto().fit(harbour)
print(fit.summary())

plot.forecast(fit, 12).set_ylim(0, 1500)  # the stray figure is far above
plt.show()

# %%
# The forecast is the sum of the parts below. The season grows with the trend, since the models
# work on a power of the sales that `Auto` chose.

plot.components(fit, 12)
plt.show()

# %%
# How far to trust it
# -------------------
# `backtest` goes back in time, fits what was known then, and scores the forecasts against what came
# next. Here it does so for three half years, up to the month before the stray figure. sMAPE is the
# typical error in percent, and coverage is the share of the values inside their 95% intervals.

print(sts.Auto().fit(harbour[:64]).backtest(horizon=6, num_origins=3))

# %%
# The errors of neighbouring months go together, so the interval of a year's total is not the sum of
# twelve intervals. Draw whole paths, and add up each.

totals = fit.forecast(12).sample(2000, rng=0).sum()
print(totals.quantile([0.025, 0.5, 0.975]).round(-1))

# %%
# Every shop
# ----------
# `fit_many` takes the long table as it is, and its forecasts come back as one table. A large job
# runs on all cores.

fits = sts.fit_many(sts.Auto(), table, key="shop", time="month", value="sales")
print(fits.forecast(2).round({"mean": 0, "stddev": 0, "low": 0, "high": 0}))

figure, axes = plt.subplots(2, figsize=(9, 5.5), sharex=True, layout="constrained")
for shop, ax in zip(["High Street", "Station"], axes, strict=True):
    plot.forecast(fits[shop], 12, ax=ax).set_title(shop, loc="left")
axes[0].get_legend().remove()
plt.show()

# %%
# The shop at the station has under two years of history, so its fan is wide. :doc:`/auto` gives
# the method and its limits, and :doc:`/tables` the spellings of dates and numbers that are read.
