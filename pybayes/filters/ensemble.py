"""The ensemble Kalman filter."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

import pybayes._core.arrays as arrays
import pybayes.filters._ensemble_transform as _ensemble_transform
import pybayes.wrappers._numpy as _numpy
import pybayes.wrappers._random as _random
from pybayes._core.callbacks import Function
from pybayes._core.errors import name_step, warn
from pybayes._core.overrides import overrides
from pybayes._core.types import Array
from pybayes.filters._ensemble_terms import Localization, Map, Noise
from pybayes.filters._ensemble_transform import Outputs
from pybayes.filters.base import Estimates, Filter
from pybayes.filters.gaussian import OVERFLOW
from pybayes.pdfs.base import BatchedPdf

_TERMS = ("R", "Q", "f", "h", "localization")  # R comes first, since it shows the size of y
_MOST_COVS = 2**25  # the numbers, 256 MB of them, that `run` keeps in covariances unless asked


class EnsemblePdf(BatchedPdf):
    """The posterior of an `EnsembleKalmanFilter`. It has moments and samples, but no `eval_log`.

    Its variances divide by N - 1, as the filter does. A sample is one of the members.

    Parameters
    ----------
    ensemble : array_like, (N, n)
    """

    __slots__ = ("_ensemble",)

    def __init__(self, ensemble: ArrayLike) -> None:
        self._ensemble = arrays.as_floats(ensemble, "ensemble")
        self._set_rv(_as_members(self._ensemble, "n").shape[1], None)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self._ensemble)} members of dimension {self.shape()})"

    @property
    def ensemble(self) -> Array:
        """The members, shape (N, n). They may be replaced, or edited in place."""
        return self._ensemble

    @ensemble.setter
    def ensemble(self, value: ArrayLike) -> None:
        ensemble = arrays.as_floats(value, "ensemble")
        _as_members(ensemble, self.shape())
        self._ensemble = ensemble

    def mean(self, cond: ArrayLike | None = None) -> Array:
        """Return the members' mean, shape (n,)."""
        return self._checked().mean(0)

    def variance(self, cond: ArrayLike | None = None) -> Array:
        """Return the members' variances, shape (n,), without forming their covariance."""
        return self._checked().var(0, ddof=1)

    def covariance(self) -> Array:
        """Return the members' covariance, shape (n, n)."""
        deviations = (self._checked() - self.mean()) / (len(self._ensemble) - 1) ** 0.5
        return deviations.T @ deviations

    def _checked(self) -> Array:
        return _as_members(self._ensemble, self.shape())

    def _draws(self, count: int, rng: Generator) -> Array:
        return self._checked()[rng.integers(len(self._ensemble), size=count)]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "ensemble": self._ensemble}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.ensemble = state["ensemble"]


class EnsembleKalmanFilter(Filter):
    r"""A Kalman filter for large states, whose covariance is that of a few simulated members.

    .. math::

        x_t &= f(x_{t-1}) + v_t, \quad v_t \sim N(0, Q) \\
        y_t &= h(x_t) + w_t, \quad w_t \sim N(0, R)

    Each step predicts and then updates, so `ensemble` is the prior on the step before the first
    observation. The update is deterministic: the ensemble transform, by the symmetric square root.
    With variances for Q and R, no (n, n) or (j, j) matrix is formed unless it is asked for.

    Parameters
    ----------
    f, h : callable, array_like or sparse matrix
        ``f(x)``, from (n,) to (n,), and ``h(x)``, from (n,) to (j,); or matrices (n, n) and (j, n).
        A function may be a `numba.njit` function or a `scipy.LowLevelCallable`, and gets `cond`
        as in `ExtendedKalmanFilter`.
    Q : array_like, (n, n), or (n,) for variances
        It may be singular or zero.
    R : array_like, (j, j), or (j,) for variances
        It must be positive definite.
    ensemble : array_like, (N, n)
        At least two members, one in each row. It is copied.
    inflation : float
        Each `predict` ends by multiplying the members' deviations from their mean by this.
    localization : array_like or sparse matrix, (n, j), optional
        Weights from 0 to 1. State i is updated as if the noise of output k had its variance divided
        by ``localization[i, k]``, so a weight of 0 leaves that output out.
    vectorized : bool
        If true, f and h take the whole ensemble and return a row for each member.
    rng : seed or Generator, optional
        For the process noise.

    Notes
    -----
    All arguments but the last two are attributes, which may be replaced between steps, or edited in
    place if they are arrays.

    Examples
    --------
    >>> enkf = pb.EnsembleKalmanFilter([[1]], [[1]], Q=[0], R=[3], ensemble=[[-1], [0], [1]])
    >>> enkf.bayes(8)
    True
    >>> enkf.posterior().mean(), enkf.posterior().variance()
    (array([2.]), array([0.75]))
    """

    # `_outputs` are those predicted for the latest observation, `_observed`; None after `predict`.
    __slots__ = (
        "_condition", "_inflation", "_j", "_log_likelihood", "_n", "_observed", "_outputs", "_pdf",
        "_rng", "_steps", "_terms", "_vectorized",
    )  # fmt: skip

    def __init__(
        self,
        f: Function | ArrayLike,
        h: Function | ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        ensemble: ArrayLike,
        *,
        inflation: float = 1.0,
        localization: Any = None,
        vectorized: bool = False,
        rng: Any = None,
    ) -> None:
        given = {"f": f, "h": h, "Q": Q, "R": R, "localization": localization}
        given.update(inflation=inflation, vectorized=vectorized, rng=rng)
        pdf = EnsemblePdf(arrays.as_floats(ensemble, "ensemble").copy())
        count, n = pdf.ensemble.shape
        if count != n and getattr(Q, "shape", None) in ((count,), (count, count)):
            raise ValueError(
                f"Q is for {count} states, but ensemble has shape {(count, n)}: it must have a row "
                f"for each member, and a column for each state"
            )
        self._set_model(given, pdf)
        _check_inflation(self._inflation)

    def _set_model(self, given: dict[str, Any], pdf: EnsemblePdf) -> None:
        """Take the constructor's arguments, or a saved state, by name."""
        self._pdf, self._n, self._j, self._steps = pdf, pdf.shape(), 0, 0
        self._inflation = _as_inflation(given["inflation"])
        self._vectorized = bool(given["vectorized"])
        self._rng = None if given["rng"] is None else arrays.as_generator(given["rng"])
        self._terms: dict[str, Any] = {}
        for name in _TERMS:
            value = given[name]
            required = name != "localization"
            if value is None and required and overrides(self, EnsembleKalmanFilter, (name,)):
                value = getattr(self, name)
            self._assign(name, value)
            self._j = self._terms["R"].size
        self._mark(None, None, None, None)

    def __repr__(self) -> str:
        sizes = f"{len(self.ensemble)} members, {self._n} states, {self._j} outputs"
        return f"{type(self).__name__}({sizes})"

    @property
    def ensemble(self) -> Array:
        """The members, shape (N, n). A step puts them in a new array."""
        return self._pdf.ensemble

    @ensemble.setter
    def ensemble(self, value: ArrayLike) -> None:
        self._pdf.ensemble = value

    @property
    def f(self) -> Any:
        """The transition: a function or a matrix."""
        return self._terms["f"].value

    @f.setter
    def f(self, value: Function | ArrayLike) -> None:
        self._assign("f", value)

    @property
    def h(self) -> Any:
        """The sensor: a function or a matrix."""
        return self._terms["h"].value

    @h.setter
    def h(self, value: Function | ArrayLike) -> None:
        self._assign("h", value)

    @property
    def Q(self) -> Array:
        """The covariance of the process noise, (n, n), or its variances, (n,)."""
        return self._terms["Q"].value

    @Q.setter
    def Q(self, value: ArrayLike) -> None:
        self._assign("Q", value)

    @property
    def R(self) -> Array:
        """The covariance of the observation noise, (j, j), or its variances, (j,)."""
        return self._terms["R"].value

    @R.setter
    def R(self, value: ArrayLike) -> None:
        self._assign("R", value)

    @property
    def localization(self) -> Any:
        """The weight of each output for each state, (n, j), dense or CSR; or None."""
        return self._terms["localization"].value

    @localization.setter
    def localization(self, value: Any) -> None:
        self._assign("localization", value)

    @property
    def inflation(self) -> float:
        """The factor by which `predict` widens the ensemble."""
        return self._inflation

    @inflation.setter
    def inflation(self, value: float) -> None:
        inflation = _as_inflation(value)
        _check_inflation(inflation)
        self._inflation = inflation

    def _assign(self, name: str, value: Any) -> None:
        self._terms[name] = self._as_term(name, value, self._j)

    def _as_term(self, name: str, value: Any, j: int) -> Any:
        """Convert for a sensor of `j` outputs. For R, 0 is any number."""
        if name == "localization":
            return Localization(value, (self._n, j))
        size = self._n if name in ("f", "Q") else j
        if name in ("Q", "R"):
            return Noise(name, value, size)
        return Map(name, value, (size, self._n), self._vectorized)

    def _term(self, name: str) -> Any:
        """The term in force, which may be a subclass's."""
        value, term = getattr(self, name), self._terms[name]
        return term if value is term.value else self._as_term(name, value, self._j)

    def posterior(self) -> EnsemblePdf:
        return self._pdf

    def bayes(self, yt: ArrayLike, cond: ArrayLike | None = None) -> bool:
        arrays.as_observation(yt, self._j, "yt")  # before the forecast, which may take long
        untyped: Any = self  # so that an override is called with these arguments alone
        checkpoint = self._checkpoint()
        try:
            untyped.predict(cond)
            untyped.update(yt, cond)
        except BaseException:
            self._roll_back(checkpoint)
            raise
        return True

    def predict(self, cond: ArrayLike | None = None) -> None:
        """Move each member by f, add noise and inflate: the first half of `bayes`."""
        cond, f, root = _as_cond(cond), self._term("f"), self._term("Q").factors()[1]
        if cond is not None and not (f.takes_cond or self._term("h").takes_cond):
            raise TypeError("cond was given, but neither f nor h takes it as a second argument")
        inflation, checkpoint = _as_inflation(self.inflation), self._checkpoint()
        try:
            members = f.apply(self._pdf._checked(), cond)
            with np.errstate(all="ignore"):
                _spread(members, root, inflation, arrays.as_generator(self._rng))
            self._set_members(members)
        except BaseException as error:
            name_step(error, f"at step {self._steps}")
            self._roll_back(checkpoint)
            raise
        self._steps += 1
        self._mark(cond, None, None, None)

    def update(
        self,
        yt: ArrayLike,
        cond: ArrayLike | None = None,
        h: Function | ArrayLike | None = None,
        R: ArrayLike | None = None,
        localization: Any = None,
    ) -> None:
        """Take in an observation of the present step: the second half of `bayes`.

        Parameters
        ----------
        yt : array_like, (j,)
            NaN where missing.
        cond : array_like, (k,), optional
        h, R, localization : optional
            They replace the filter's own for this call. With both h and R, j may differ. A filter
            that localizes needs new weights with a new h.
        """
        if h is not None and localization is None and self.localization is not None:
            raise TypeError("h describes another sensor, so it needs a localization of its own")
        noise = self._term("R") if R is None else self._as_term("R", R, self._j if h is None else 0)
        sensor = self._term("h") if h is None else self._as_term("h", h, noise.size)
        if localization is None and h is None:
            weights = self._term("localization").checked()
        else:
            weights = self._as_term("localization", localization, noise.size).value
        y, cond = _numpy.copied(arrays.as_observation(yt, noise.size, "yt")), _as_cond(cond)
        if np.isnan(y).all():
            self._mark(cond, y, None, 0.0)
            return
        try:
            members = self._pdf._checked()
            outputs = Outputs(sensor.apply(members, cond), *noise.factors())
            with np.errstate(all="ignore"):
                members, score = _ensemble_transform.update(members, outputs, y, weights)
            self._set_members(members)
        except Exception as error:
            name_step(error, f"at step {max(self._steps - 1, 0)}")
            raise
        self._mark(cond, y, outputs, score)

    def evidence_log(self, yt: ArrayLike) -> float:
        """Return the log density of `yt` as the latest step predicted it.

        The density is normal, with the mean of the members' outputs, and their covariance plus R.
        It is not localized. Until a step has an observation, it follows the present ensemble.
        """
        outputs, observed = self._outputs, self._observed
        if observed is not None:
            y = arrays.as_floats(yt, "yt")
            if self._log_likelihood is not None and np.array_equal(y, observed, True):
                return self._log_likelihood
        y = arrays.as_observation(yt, self._j if outputs is None else len(observed), "yt")
        if np.isnan(y).all():
            return 0.0
        if outputs is None:
            members = self._term("h").apply(self._pdf._checked(), self._condition)
            outputs = Outputs(members, *self._term("R").factors())
        with np.errstate(all="ignore"):
            return _ensemble_transform.log_density(outputs, y)

    def run(
        self, ys: ArrayLike, conds: ArrayLike | None = None, *, covs: bool | None = None
    ) -> Estimates:
        """Filter a series, leaving the filter where one `bayes` call a step would.

        Parameters
        ----------
        ys : array_like, (T, j) or (T,)
            Observations, NaN where missing.
        conds : array_like, (T, k) or (T,), optional
            The condition of each step.
        covs : bool, optional
            Whether to keep the covariances, (T, n, n). By default they are kept if they fit in
            256 MB. The result always has their diagonals, as `variances`.
        """
        series, n = arrays.as_series(ys, self._j, "ys"), self._n
        steps = len(series)
        if conds is not None:
            conds = arrays.as_floats(conds, "conds")
            size = conds.shape[-1] if conds.ndim > 1 else 1
            conds = arrays.as_conditions(conds, steps, size, "conds")
        if covs is None:
            covs = steps * n * n <= _MOST_COVS
        kept: Any = np.empty((steps, n, n)) if covs else None
        out, checkpoint = Estimates(np.empty((steps, n)), kept, np.empty(steps)), self._checkpoint()
        out.variances = variances = np.empty((steps, n))
        try:
            for t in range(steps):
                self.bayes(series[t].copy(), None if conds is None else conds[t].copy())
                pdf = self.posterior()
                out.means[t], variances[t] = pdf.mean(), pdf.variance()
                out.log_likelihoods[t] = self.evidence_log(series[t])
                if covs:
                    kept[t] = pdf.covariance()
        except BaseException:
            self._roll_back(checkpoint)
            raise
        return out

    def _set_members(self, members: Array) -> None:
        if not _numpy.all_finite(members):
            raise FloatingPointError(OVERFLOW.format(""))
        self._pdf._ensemble = members

    def _mark(self, cond: Any, observed: Any, outputs: Any, log_likelihood: Any) -> None:
        self._condition, self._observed = cond, observed
        self._outputs, self._log_likelihood = outputs, log_likelihood

    def _checkpoint(self) -> tuple[Any, ...]:
        place = None if self._rng is None else _random.position(self._rng)
        marks = self._condition, self._observed, self._outputs, self._log_likelihood
        return self._pdf._ensemble, self._steps, marks, place

    def _roll_back(self, checkpoint: tuple[Any, ...]) -> None:
        self._pdf._ensemble, self._steps, marks, place = checkpoint
        self._condition, self._observed, self._outputs, self._log_likelihood = marks
        if self._rng is not None:
            _random.rewind(self._rng, place)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: self._terms[name].value for name in _TERMS}
        state.update(inflation=self._inflation, vectorized=self._vectorized, rng=self._rng)
        outputs = None if self._outputs is None else tuple(self._outputs)
        latest = self._condition, self._observed, outputs, self._log_likelihood
        state.update(posterior=self._pdf, steps=self._steps, latest=latest)
        return {**super().__getstate__(), **state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_model(state, state["posterior"])
        self._steps, (cond, observed, outputs, score) = state["steps"], state["latest"]
        self._mark(cond, observed, None if outputs is None else Outputs(*outputs), score)


def _spread(members: Array, root: Array, inflation: float, rng: Generator) -> None:
    """Add noise and inflate, in place. The noise is centred, so that it leaves the mean alone."""
    if root.any():
        noise = _random.normals(rng, len(members), len(root))
        noise -= noise.mean(0)
        members += noise @ root if root.ndim == 2 else np.multiply(noise, root, out=noise)
    if inflation != 1:
        members += (inflation - 1) * (members - members.mean(0))


def _as_members(ensemble: Array, n: int | str) -> Array:
    members = arrays.as_array(ensemble, ("N", n), "ensemble")
    if len(members) < 2 or not members.size:
        raise ValueError(
            f"ensemble must have a row for each of at least 2 members, got shape {members.shape}"
        )
    return members


def _as_inflation(value: Any) -> float:
    inflation = arrays.as_number(value, "inflation")
    if inflation <= 0:
        raise ValueError(f"inflation must be a positive factor, such as 1.02; got {inflation}")
    return inflation


def _check_inflation(inflation: float) -> None:
    if inflation < 0.5:
        warn(f"inflation is a factor, so {inflation} collapses the ensemble; 1.02 adds 2%")


def _as_cond(cond: Any) -> Array | None:
    """A new finite vector, or None if it is empty."""
    if cond is None:
        return None
    values = arrays.as_array(np.atleast_1d(arrays.as_floats(cond, "cond")), ("k",), "cond")
    return _numpy.copied(values) if len(values) else None
