"""A fit as a table to read."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np


class Text(str):
    """A string that shows as itself at the prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def _rows(fit: Any) -> Iterator[tuple[str, str, str]]:
    errors = fit.standard_errors
    features = {part.name: getattr(part, "feature_names", None) for part in fit.model.components}
    for name, value in fit.params.items():
        labels = features.get(name.split("/")[0]) or range(np.size(value))
        for i, entry in enumerate(np.ravel(value)):
            error = np.ravel(errors[name])[i] if name in errors else None
            shown = "fixed" if error is None else "-" if np.isnan(error) else f"{error:.3g}"
            yield f"{name}[{labels[i]}]" if np.ndim(value) else name, f"{entry:.5g}", shown


def summary(fit: Any) -> Text:
    """The data, the scores, and each parameter with its standard error."""
    y = fit.y
    span = ""
    if hasattr(y, "index"):
        span = ", {} to {}".format(*y.index[[0, -1]].astype(str))
    lines = [
        " + ".join([part.name for part in fit.model.components]),
        f"{fit.num_observations} observations, {len(y) - fit.num_observations} missing{span}",
        f"{'Converged' if fit.converged else 'NOT converged'}: {fit.message}",
        f"log-likelihood {fit.log_likelihood:.3f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}",
    ]
    with contextlib.suppress(ValueError):  # too few residuals
        test = fit.ljung_box()
        lines.append(f"Ljung-Box at {test.lags} lags: {test.statistic:.2f}, p = {test.p_value:.3f}")
    rows = [("parameter", "estimate", "std. error"), *_rows(fit)]
    width = max([len(row[0]) for row in rows])
    lines += ["", *[f"{name:{width}}  {value:>11}  {error:>10}" for name, value, error in rows]]
    return Text("\n".join(lines))
