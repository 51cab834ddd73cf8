"""Fitting one model to many series, on all cores or on a cluster."""

from __future__ import annotations

import io
import pickle
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import pybayes._core.arrays as arrays
from pybayes._core.errors import held_warnings, name_step, warn
from pybayes._core.jobs import Progress, Workers
from pybayes.sts.auto.model import Auto
from pybayes.sts.auto.result import AutoFit
from pybayes.sts.component import StructuralTimeSeries
from pybayes.sts.fitting.box_cox import as_power
from pybayes.sts.fitting.result import Fit
from pybayes.sts.series import read_many

if TYPE_CHECKING:
    import pandas as pd

_CHUNK = 32  # the most series in one task
_CHUNKS_A_WORKER = 64  # how many are made and sent at a time, which bounds their memory

Chunk = list[tuple[int, Any]]  # series, each with its position in the data


class _Outcome(NamedTuple):
    result: Fit | AutoFit | Exception
    warnings: Sequence[Warning] = ()


class Fits(Mapping[Hashable, Fit]):
    """A read-only mapping from the name of each series that could be fitted to its `Fit`.

    Attributes
    ----------
    errors : dict
        From the name of each other series to its exception.
    warnings : dict
        From the name of each series whose fit gave warnings to a list of them.
    """

    def __init__(self, outcomes: Mapping[Hashable, Any]) -> None:
        self.errors = {name: x for name, x in outcomes.items() if isinstance(x, Exception)}
        self._fits = {name: x for name, x in outcomes.items() if name not in self.errors}
        self._names = list(outcomes)
        self.warnings: dict[Hashable, list[Warning]] = {}
        self._key_names: tuple[Hashable, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"warnings": {}, "_key_names": (), **state})  # 1.0 had neither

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

    def _index(self, names: list[Hashable]) -> pd.Index:
        import pandas as pd

        if len(self._key_names) > 1:
            return pd.MultiIndex.from_tuples(names, names=self._key_names)
        return pd.Index(names, tupleize_cols=False, name=next(iter(self._key_names), None))

    def forecast(
        self, num_steps: int, regressors: Any = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Return all the forecasts as one long ``pandas.DataFrame``, a row a series and step.

        Its columns are the key and the time, named as in the data or else "series" and "time", and
        then mean, stddev, low and high. Series that could not be fitted are left out.

        Parameters
        ----------
        num_steps : int
        regressors : optional
            As for `Fit.forecast`, the same for every series.
        level : float
            The probability of the interval from low to high.
        """
        import pandas as pd

        steps = arrays.as_count(num_steps, 1, "num_steps")
        numbers, times, told = np.empty((len(self), 4, steps)), [], {}
        for own, (name, fit) in zip(numbers, self.items(), strict=True):
            try:
                with held_warnings() as told[name]:
                    ahead = fit.forecast(steps, regressors)
                    own[:] = ahead._columns(level)
            except Exception as error:
                name_step(error, f"series {name!r}")
                raise
            times.append(pd.Index(ahead.index))
        _pass_on(told)
        labels = times[0].append(times[1:]) if times else pd.Index([])
        keys = self._index(list(self)).repeat(steps).to_frame(index=False)
        keys.columns = list(self._key_names) or ["series"]
        keys["time" if labels.name is None else labels.name] = labels
        results = numbers.swapaxes(1, 2).reshape(-1, 4)
        return pd.concat(
            [keys, pd.DataFrame(results, columns=["mean", "stddev", "low", "high"])], axis=1
        )

    def to_frame(self) -> pd.DataFrame:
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
            aic = getattr(fit, "aic", np.nan)
            row.update(converged=fit.converged, log_likelihood=fit.log_likelihood, aic=aic)
            for key, value in fit.params.items():
                for index, entry in np.ndenumerate(value):
                    row[f"{key}{list(index) or ''}"] = entry
            rows.append(row)
        return pd.DataFrame(rows, self._index(self._names) if self._key_names else self._names)

    def __repr__(self) -> str:
        converged = sum([fit.converged for fit in self._fits.values()])
        lines = [f"{len(self)} series fitted ({converged} converged), {len(self.errors)} failed"]
        lines += [f"  {name!r}: {self._reason(name)}" for name in list(self.errors)[:5]]
        return "<Fits: " + "\n".join(lines + ["  ..."] * (len(self.errors) > 5)) + ">"


def fit_many(
    model: StructuralTimeSeries | Auto,
    data: Any,
    *,
    key: Hashable | list[Hashable] = None,
    time: Hashable = None,
    value: Hashable = None,
    transform: str | float | None = None,
    executor: Any = None,
    progress: Any = None,
    restarts: int | None = None,
    max_iterations: int = 200,
) -> Fits:
    """Fit a model to each of many series, with the results that ``model.fit`` gives.

    A series that cannot be fitted raises nothing: its exception is in the result's `errors`.

    Parameters
    ----------
    model : StructuralTimeSeries or Auto
    data : table or mapping
        A pandas, polars or Arrow table. Without a `key`, its columns, or a mapping's values, are
        the series. Their lengths and indexes may differ.
    key : column name or list of them, optional
        Makes `data` a long table, in which these columns tell the series apart.
    time, value : column names, optional
        The labels of the rows, and the values of a long table. They may be left out where the
        table leaves no doubt.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        It gets the series in chunks, and is left running. The default is processes on all local
        cores, for which a script needs no ``__main__`` guard.
    progress : bool or callable, optional
        By default a long job shows a bar on a terminal. A callable gets ``(done, total)``.
    transform, restarts, max_iterations : optional
        As for `StructuralTimeSeries.fit`; not for `Auto`.

    Returns
    -------
    Fits
        In the order of `data`. Its `forecast` gives all the forecasts as one table.

    Examples
    --------
    >>> fits = sts.fit_many(sts.LocalLevel(), {"north": [3, 5, 4, 6, 5], "south": [np.nan] * 5})
    >>> list(fits), list(fits.errors)
    (['north'], ['south'])
    """
    if not isinstance(model, (StructuralTimeSeries, Auto)):
        raise TypeError(f"model must be a StructuralTimeSeries or Auto, got {model!r}")
    as_power(transform)
    options = {
        "restarts": None if restarts is None else arrays.as_count(restarts, 0, "restarts"),
        "max_iterations": arrays.as_count(max_iterations, 1, "max_iterations"),
    } | ({} if transform is None else {"transform": transform})
    if not isinstance(model, Auto):
        model._check_fittable()
    elif options != {"restarts": None, "max_iterations": 200}:
        raise TypeError("Auto takes no transform, restarts or max_iterations: it needs no search")
    else:
        options = {}
    names, series, key_names = read_many(data, key, time, value)
    task, total = _FitChunk(model, options), len(names)
    outcomes: dict[int, _Outcome] = {}
    with Workers(task, executor, total) as workers, Progress(progress, total, "series") as bar:
        # Start here, and go on for as long as the rest would be done before any workers were up.
        for position in range(total if executor is None else 0):
            began = perf_counter()
            outcomes[position] = task.outcome(series(position))
            bar.add(1)
            if workers.worth_starting((perf_counter() - began) * (total - position - 2)):
                break
        while (done := len(outcomes)) < total:
            stop = min(done + _CHUNK * _CHUNKS_A_WORKER * max(workers.count, 1), total)
            _send(task, [(i, series(i)) for i in range(done, stop)], workers, bar, outcomes)
    fits = Fits({name: outcomes[i].result for i, name in enumerate(names)})
    fits.warnings = {
        name: list(told) for i, name in enumerate(names) if (told := outcomes[i].warnings)
    }
    fits._key_names = key_names
    _pass_on(fits.warnings)
    return fits


def _pass_on(told: Mapping[Hashable, Sequence[Warning]]) -> None:
    """Give one warning for all the series whose warnings differ only in their figures."""
    kinds: dict[tuple[Any, str], tuple[Warning, list[Hashable]]] = {}
    for name, warnings in told.items():
        for warning in warnings:
            kind = type(warning), re.sub(r"'.*?'|[-+]?\d[\d.e+-]*", "", str(warning))
            kinds.setdefault(kind, (warning, []))[1].append(name)
    for (category, _), (warning, names) in kinds.items():
        others = f" (and {len(set(names)) - 1} more)" if len(set(names)) > 1 else ""
        warn(f"series {names[0]!r}{others}: {warning}", category)


def _send(
    task: _FitChunk, series: Chunk, workers: Workers, bar: Progress, outcomes: dict[int, _Outcome]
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
    if not outcomes:
        raise failures[0]  # the fault lies with the model or the executor
    for chunk in lost():
        attempt([chunk])
    for [(position, _)] in lost():
        outcomes[position] = _Outcome(failures[position])
        bar.add(1)


class _FitChunk:
    """The task. Its results mention the user's components by number, so those need not pickle."""

    def __init__(self, model: StructuralTimeSeries | Auto, options: dict[str, Any]) -> None:
        self.model, self.options = model, options

    def outcome(self, y: Any) -> _Outcome:
        with held_warnings() as held:
            try:
                return _Outcome(self.model.fit(y, **self.options), held)
            except Exception as error:
                return _Outcome(error, held)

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

    def unpack(self, packed: bytes) -> list[_Outcome]:
        shared = self._shared()

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, number: int) -> Any:
                return shared[number]

        return Unpickler(io.BytesIO(packed)).load()


def _picklable(outcome: _Outcome) -> _Outcome:
    """An exception that would not survive pickling is replaced by one that tells of it."""
    if isinstance(error := outcome.result, Exception):
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            return outcome._replace(result=RuntimeError(f"{type(error).__name__}: {error}"))
    return outcome
