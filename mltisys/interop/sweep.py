"""`sweep`: one function over a grid of parameters."""

from __future__ import annotations

import traceback
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sized
from concurrent.futures import Executor, Future, as_completed
from functools import partial
from itertools import product
from typing import Any, Protocol

import numpy as np
import xarray as xr

from mltisys._checks import Array, is_scalar
from mltisys._options import options, require_fit, settings
from mltisys._progress import progress
from mltisys.analysis.verdict import Verdict
from mltisys.errors import warn
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.labels import unused


class DaskClient(Protocol):
    """A ``dask.distributed.Client``."""

    def get_executor(self, *, pure: bool) -> Executor: ...


_VALUE, _ERROR = "value", "error"


def _read_grid(parameters: Any) -> dict[str, list[Any]]:
    if not isinstance(parameters, Mapping) or not parameters:
        raise TypeError("parameters must map each parameter's name to a list of its values")
    grid = {}
    for name, values in parameters.items():
        if not isinstance(name, str) or name == _ERROR:
            raise ValueError(f"parameter names must be strings other than {_ERROR!r}, got {name!r}")
        if (
            isinstance(values, str | Mapping)
            or is_scalar(values)
            or not isinstance(values, Iterable)
        ):
            raise TypeError(f"parameters[{name!r}] must be a list of values, got {values!r}")
        require_fit((len(values) if isinstance(values, Sized) else 0,), float, "the parameter grid")
        grid[name] = list(values.values if isinstance(values, xr.DataArray) else values)
        if not grid[name]:
            raise ValueError(f"parameters[{name!r}] has no values")
    # Each point costs about a kilobyte of bookkeeping.
    require_fit((*map(len, grid.values()), 128), float, "the parameter grid")
    return grid


def _objects(values: list[Any]) -> Array:
    array = np.empty(len(values), object)
    for index, value in enumerate(values):
        array[index] = value
    return array


def _coordinates(values: list[Any]) -> Array:
    plain = all(map(is_scalar, values)) or all(isinstance(value, str) for value in values)
    return np.array(values) if plain else _objects(values)


def _as_variable(value: Any, name: str) -> xr.DataArray:
    if isinstance(value, xr.DataArray):
        return value.reset_coords(drop=True)
    if isinstance(value, Verdict):
        value = bool(value)
    numeric = is_scalar(value) or isinstance(value, str | list | tuple | np.ndarray | PairedTensor)
    array = np.asarray(value) if numeric else _objects([value]).reshape(())
    return xr.DataArray(array, dims=[f"{name}_dim_{axis}" for axis in range(array.ndim)])


def _evaluate(fn: Callable[..., Any], point: dict[str, Any], chosen: dict[str, Any]) -> Any:
    """Run one point, wherever that is, under the caller's options."""
    with options(**chosen):
        result = fn(**point)
    result = result._asdict() if hasattr(result, "_asdict") else result
    if isinstance(result, tuple):
        result = {f"{_VALUE}_{k}": item for k, item in enumerate(result)}
    if isinstance(result, Mapping):
        return xr.Dataset(
            {str(key): _as_variable(value, str(key)) for key, value in result.items()}
        )
    return _as_variable(result, _VALUE)


def _outcome(call: Callable[[], Any]) -> Any:
    try:
        return call()
    except Exception as error:
        # The frames would keep the failed point's arrays alive.
        traceback.clear_frames(error.__traceback__)
        return error


def _run(tasks: list[Callable[[], Any]], executor: Any) -> list[Any]:
    """Each task's result or exception."""
    with progress("sweep", len(tasks)) as bar:
        if executor is None:
            return [(_outcome(task), bar.update())[0] for task in tasks]
        submitted = [_outcome(partial(executor.submit, task)) for task in tasks]
        futures = [item for item in submitted if isinstance(item, Future)]
        try:
            for _ in as_completed(futures):
                bar.update()
        finally:
            for future in futures:
                future.cancel()
    return [_outcome(item.result) if isinstance(item, Future) else item for item in submitted]


def _arrays(result: Any) -> Mapping[Any, xr.DataArray]:
    return result.data_vars if isinstance(result, xr.Dataset) else {None: result}


def _names(result: Any) -> set[Any]:
    return {*result.dims, *result.coords, *_arrays(result)}


def _layout(result: Any) -> Hashable:
    """What must agree between points; labelled axes may differ, and are joined."""
    return frozenset(
        (name, *((dim, None if dim in array.coords else n) for dim, n in array.sizes.items()))
        for name, array in _arrays(result).items()
    )


def _kind(result: Any) -> Hashable:
    """Results of one layout and one kind can be joined."""
    axes = ((name, x.dtype, x.is_unique or tuple(x)) for name, x in result.indexes.items())
    return frozenset([*axes, *((name, x.dtype.kind) for name, x in _arrays(result).items())])


def _stack(results: list[Any], along: str) -> Any:
    return xr.concat(results, along, join="outer", coords="minimal")


def _unjoinable(done: dict[int, Any], along: str) -> dict[int, Exception]:
    """Why some results cannot join the rest. Those of the commonest kind go first."""
    kinds = {k: _kind(result) for k, result in done.items()}
    counts = Counter(kinds.values())
    repeats = {k: not all(x.is_unique for x in r.indexes.values()) for k, r in done.items()}
    first, *rest = sorted(done, key=lambda k: (-counts[kinds[k]], repeats[k]))
    union, failed = done[first], dict[int, Exception]()
    for k in rest:
        try:
            union = _stack([union, done[k]], along).isel({along: 0})
        except Exception as error:
            failed[k] = ValueError(f"its result cannot be joined to the other points': {error}")
    return failed


def _gather(results: list[Any], grid: dict[str, list[Any]]) -> Any:
    """Stack the results, NaN where a point failed, along one new axis per parameter.

    A result that does not go with the others is replaced in `results` by an exception.
    """
    layouts = {k: _layout(r) for k, r in enumerate(results) if not isinstance(r, Exception)}
    usual = Counter(layouts.values()).most_common(1)[0][0]
    done = {k: results[k] for k, layout in layouts.items() if layout == usual}
    for k in layouts.keys() - done:
        results[k] = ValueError("its result differs in shape or names from the other points'")
    names = set().union(*map(_names, done.values()))
    along = unused("point", names | grid.keys())
    try:
        stacked = _stack(list(done.values()), along)
    except Exception:
        for k, error in _unjoinable(done, along).items():
            results[k] = error
            del done[k]
        stacked = _stack(list(done.values()), along)
    # The results are worth more than their names.
    for name in grid.keys() & _names(stacked):
        stacked = stacked.rename({name: unused(name, _names(stacked) | grid.keys(), "_result")})
    # NaN is true in a condition, so a verdict that could not be reached is False instead.
    arrays = stacked.data_vars if isinstance(stacked, xr.Dataset) else {stacked.name: stacked}
    fill = {name: False for name, array in arrays.items() if array.dtype == bool}
    stacked = stacked.assign_coords({along: list(done)}).reindex(
        {along: range(len(results))}, fill_value=fill
    )
    numbers = xr.DataArray(
        np.arange(len(results)).reshape([len(v) for v in grid.values()]), dims=list(grid)
    )
    gathered = stacked.drop_vars(along).isel({along: numbers})
    return gathered.assign_coords({name: _coordinates(values) for name, values in grid.items()})


def sweep(
    fn: Callable[..., Any],
    parameters: Mapping[str, Iterable[Any]],
    *,
    executor: Executor | DaskClient | None = None,
) -> Any:
    """Call ``fn(**point)`` at every point of a parameter grid and gather the results.

    Parameters
    ----------
    fn : callable
        Returns a number, a verdict, an array, a `DataArray` or any object; or a mapping,
        tuple or `Dataset` of those. For a process pool it must be importable.
    parameters : mapping
        Each parameter's name and values.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the points run; by default one after the other in this process.

    Returns
    -------
    DataArray or Dataset
        With one leading dimension per parameter. A point that raises, or whose result cannot be
        joined to the others, is NaN (False for a verdict), is named in a warning, and has its
        message in the coordinate ``error``, which exists only then. That is ``error_message`` if a
        result is called ``error``. If every point raises, so does the sweep.

    See Also
    --------
    simulate, lqr

    Examples
    --------
    >>> def gain(q, r):
    ...     return mlti.lqr(0, 1, q, r).K.unfold().item()
    >>> mlti.sweep(gain, {"q": [1, 4, 9], "r": [1, 4]}).sel(r=4).values
    array([0.5, 1. , 1.5])
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of the parameters, got {type(fn).__name__}")
    if executor is not None and hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not (executor is None or hasattr(executor, "submit")):
        raise TypeError(
            f"executor must be an Executor or a Dask Client, got {type(executor).__name__}"
        )
    grid = _read_grid(parameters)
    points = [dict(zip(grid, values)) for values in product(*grid.values())]
    chosen = {"max_bytes": settings.max_bytes, "progress": settings.progress}
    results = _run([partial(_evaluate, fn, point, chosen) for point in points], executor)
    places = [", ".join(f"{name}={value}" for name, value in point.items()) for point in points]
    if all(isinstance(result, Exception) for result in results):
        results[0].add_note(f"Every point of the sweep failed; this one was {places[0]}.")
        raise results[0]
    gathered = _gather(results, grid)
    messages = [f"{type(r).__name__}: {r}" if isinstance(r, Exception) else "" for r in results]
    if failed := [f"{place} ({message})" for place, message in zip(places, messages) if message]:
        more = f"; and {len(failed) - 5} more" if len(failed) > 5 else ""
        shown = "; ".join(failed[:5])
        warn(f"{len(failed)} of {len(points)} points failed: {shown}{more}")
        shape = [len(values) for values in grid.values()]
        name = unused(_ERROR, _names(gathered), "_message")
        return gathered.assign_coords({name: (list(grid), np.reshape(messages, shape))})
    return gathered
