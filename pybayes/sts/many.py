"""Fitting one model to many series, on all cores or on a cluster."""

from __future__ import annotations

import io
import pickle
import time
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

import pybayes._core.arrays as arrays
from pybayes._core.jobs import Progress, Workers
from pybayes.sts.component import StructuralTimeSeries
from pybayes.sts.fitting.result import Fit
from pybayes.sts.series import is_pandas

_CHUNK = 32  # the most series in one task

Chunk = list[tuple[int, Any]]  # series, each with its position in the data


class Fits(Mapping[Hashable, Fit]):
    """A read-only mapping from the name of each series that could be fitted to its `Fit`.

    Attributes
    ----------
    errors : dict
        From the name of each other series to its exception.
    """

    def __init__(self, outcomes: Mapping[Hashable, Any]) -> None:
        self._fits = {name: fit for name, fit in outcomes.items() if isinstance(fit, Fit)}
        self.errors = {name: error for name, error in outcomes.items() if name not in self._fits}
        self._names = list(outcomes)

    def __getitem__(self, name: Hashable) -> Fit:
        if name in self.errors:
            raise KeyError(f"{name!r} was not fitted: {self._reason(name)}") from self.errors[name]
        return self._fits[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def _reason(self, name: Hashable) -> str:
        return f"{type(self.errors[name]).__name__}: {self.errors[name]}"

    def to_frame(self) -> Any:
        """Return a ``pandas.DataFrame`` with a row for every series, fitted or not.

        Its columns are converged, log_likelihood, aic, error, and each entry of the parameters.
        """
        import pandas as pd

        rows: list[dict[str, Any]] = []
        for name in self._names:
            row = {"converged": False, "log_likelihood": np.nan, "aic": np.nan, "error": None}
            if name in self.errors:
                rows.append({**row, "error": self._reason(name)})
                continue
            fit = self._fits[name]
            row.update(converged=fit.converged, log_likelihood=fit.log_likelihood, aic=fit.aic)
            for key, value in fit.params.items():
                for index, entry in np.ndenumerate(value):
                    row[f"{key}{list(index) or ''}"] = entry
            rows.append(row)
        return pd.DataFrame(rows, pd.Index(self._names))

    def __repr__(self) -> str:
        converged = sum([fit.converged for fit in self._fits.values()])
        lines = [f"{len(self)} series fitted ({converged} converged), {len(self.errors)} failed"]
        lines += [f"  {name!r}: {self._reason(name)}" for name in list(self.errors)[:5]]
        return "<Fits: " + "\n".join(lines + ["  ..."] * (len(self.errors) > 5)) + ">"


def fit_many(
    model: StructuralTimeSeries,
    data: Any,
    *,
    executor: Any = None,
    progress: Any = None,
    restarts: int | None = None,
    max_iterations: int = 200,
) -> Fits:
    """Fit a model to each of many series, with the results that ``model.fit`` gives.

    A series that cannot be fitted raises nothing: its exception is in the result's `errors`.

    Parameters
    ----------
    model : StructuralTimeSeries
    data : pandas.DataFrame or mapping
        The columns, or the values, are the series. Their lengths and indexes may differ.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        It gets the series in chunks, and is left running. The default is processes on all local
        cores, for which a script needs no ``__main__`` guard.
    progress : bool or callable, optional
        By default a long job shows a bar on a terminal. A callable gets ``(done, total)``.
    restarts, max_iterations : int, optional
        As for `StructuralTimeSeries.fit`.

    Returns
    -------
    Fits
        In the order of `data`.
    """
    if not isinstance(model, StructuralTimeSeries):
        raise TypeError(f"model must be a StructuralTimeSeries, got {model!r}")
    model._check_fittable()
    options = {
        "restarts": None if restarts is None else arrays.as_count(restarts, 0, "restarts"),
        "max_iterations": arrays.as_count(max_iterations, 1, "max_iterations"),
    }
    named = _named_series(data)
    series, task = list(enumerate(named.values())), _FitChunk(model, options)
    outcomes: dict[int, Any] = {}
    total = len(series)
    with Workers(task, executor, total) as workers, Progress(progress, total, "series") as bar:
        # Start here, and go on for as long as the rest would be done before any workers were up.
        for position, y in series if executor is None else ():
            began = time.perf_counter()
            outcomes[position] = task.outcome(y)
            bar.add(1)
            if workers.worth_starting((time.perf_counter() - began) * (total - position - 2)):
                break
        _send(task, series[len(outcomes) :], workers, bar, outcomes)
    return Fits({name: outcomes[position] for position, name in enumerate(named)})


def _named_series(data: Any) -> dict[Hashable, Any]:
    if is_pandas(data) and data.ndim == 2:
        if data.columns.has_duplicates:
            name = data.columns[data.columns.duplicated()][0]
            raise ValueError(f"data has more than one column named {name!r}")
    elif not isinstance(data, Mapping):
        raise TypeError(
            f"data must be a DataFrame or a mapping from names to series, got {type(data).__name__}"
            "; for a sequence of series, pass dict(enumerate(data))"
        )
    return dict(data.items())


def _send(
    task: _FitChunk, series: Chunk, workers: Workers, bar: Progress, outcomes: dict[int, Any]
) -> None:
    """Fill `outcomes` from the workers, with an exception for each series that gets lost."""
    failures: dict[int, Exception] = {}

    def attempt(chunks: list[Chunk]) -> None:
        for chunk, future in workers.finished(chunks):
            positions = [position for position, _ in chunk]
            try:
                outcomes.update(zip(positions, task.unpack(future.result()), strict=True))
            except Exception as error:
                failures.update(dict.fromkeys(positions, error))
            else:
                bar.add(len(chunk))

    def lost() -> list[Chunk]:
        return [[entry] for entry in series if entry[0] not in outcomes]

    size = min(max(len(series) // (8 * max(workers.count, 1)), 1), _CHUNK)
    attempt([series[first : first + size] for first in range(0, len(series), size)])
    # A series that will not pickle spoils its chunk, and one that ends a process spoils whatever
    # runs beside it. So try the lost ones singly, and then alone.
    attempt(lost())
    if series and not outcomes:
        raise failures[0]  # the fault lies with the model or the executor
    for chunk in lost():
        attempt([chunk])
    for [(position, _)] in lost():
        outcomes[position] = failures[position]
        bar.add(1)


class _FitChunk:
    """The task. Its results mention the user's components by number, so those need not pickle."""

    def __init__(self, model: StructuralTimeSeries, options: dict[str, Any]) -> None:
        self.model, self.options = model, options

    def outcome(self, y: Any) -> Fit | Exception:
        try:
            return self.model.fit(y, **self.options)
        except Exception as error:
            return error

    def _shared(self) -> list[Any]:
        parts = [self.model, *getattr(self.model, "components", ())]
        return parts + [type(part) for part in parts]

    def __call__(self, chunk: Chunk) -> bytes:
        numbers = {id(shared): number for number, shared in enumerate(self._shared())}

        class Pickler(pickle.Pickler):
            def persistent_id(self, obj: Any) -> int | None:
                return numbers.get(id(obj))

        packed = io.BytesIO()
        Pickler(packed).dump([_picklable(self.outcome(y)) for _, y in chunk])
        return packed.getvalue()

    def unpack(self, packed: bytes) -> list[Any]:
        shared = self._shared()

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, number: int) -> Any:
                return shared[number]

        return Unpickler(io.BytesIO(packed)).load()


def _picklable(outcome: Any) -> Any:
    """An exception that would not survive pickling is replaced by one that tells of it."""
    if isinstance(outcome, Exception):
        try:
            pickle.loads(pickle.dumps(outcome))
        except Exception:
            return RuntimeError(f"{type(outcome).__name__}: {outcome}")
    return outcome
