"""Studies in one call. Each takes a model, and its parameters as keywords."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from queuesweep.models import model_named
from queuesweep.models.declaration import Definition
from queuesweep.study import Study


def solve(
    model: str | Definition,
    *,
    measures: Sequence[str] | None = None,
    block_size: int | None = None,
    **parameters: Any,
) -> xr.Dataset:
    """Solve a model exactly at every point of a grid, in memory.

    The values of the parameters make the grid:

    - A scalar is held fixed.
    - A sequence becomes a dimension with the parameter's name. Dimensions come in the order of the
      arguments, and every combination of their values is solved.
    - A `DataArray` broadcasts by the names of its dimensions. So parameters that share a dimension
      vary together, as listed cases.
    - A string such as "0.8 / K" is a formula of other parameters, and adds no dimension.

    For a parameter that takes a law, a list is one law. To sweep it, give a mapping of names to
    laws, or a family with a swept argument, such as `Poisson(mean=[0.2, 0.4])`.

    Parameters
    ----------
    model : str or chain
        The name of a built-in model, such as "geom" or "mmc", or a model of your own from `chain`.
        The command `queuesweep models` lists the built-in ones with their parameters and measures.
    measures : sequence of str, optional
        The measures to compute. For most models the default is `blocking`, `throughput`,
        `mean_number` and `mean_delay`.
    block_size : int, optional
        The most points in one task. It changes no result.
    **parameters
        The model's parameters. The options `axes`, `states`, `delays` and `skip_invalid` of `Study`
        can be given here too.

    Returns
    -------
    xarray.Dataset
        A variable for each measure, with the parameters as coordinates. The variable `status` is 0
        at an ordinary point, and otherwise says why a value is infinite or NaN.

    Raises
    ------
    InputError
        If a name is unknown, a value is out of range, or the result would not fit in memory.

    Examples
    --------
    >>> import queuesweep as qs
    >>> ds = qs.solve("geom", p=[0.3, 0.5], s=0.5, K=4, N=[10, 20])
    >>> ds.blocking.dims
    ('p', 'N')
    >>> print(f"{ds.blocking.sel(p=0.5, N=20).item():.6e}")
    1.979223e-28

    One fast server or several slow ones, by a formula:

    >>> qs.solve("geom", p=0.5, s="0.8 / K", K=[1, 2, 4], N=20).mean_delay.values.round(2)
    array([0.67, 2.12, 4.47])
    """
    return Study(model, measures=measures, **parameters).solve(block_size=block_size)


def sweep(
    model: str | Definition,
    *,
    measures: Sequence[str] | None = None,
    block_size: int | None = None,
    **parameters: Any,
) -> xr.Dataset:
    """Set up the grid of `solve` as Dask arrays, which are computed only on demand.

    A selection computes only the blocks that it touches, so the grid can be far larger than memory.
    Dask's configuration decides where they run: on threads, or on the active `Client`.

    Parameters
    ----------
    model : str or chain
        The name of a built-in model, or a model of your own from `chain`.
    measures : sequence of str, optional
        The measures to compute. The model's default ones are used if this is left out.
    block_size : int, optional
        The most points in one task. It changes no result.
    **parameters
        The model's parameters, which make a grid as they do for `solve`.

    Returns
    -------
    xarray.Dataset
        What `solve` would return, backed by Dask.

    Raises
    ------
    InputError
        If a name is unknown or a value is out of range.

    Examples
    --------
    Ten billion points, of which one block is computed:

    >>> import numpy as np
    >>> import queuesweep as qs
    >>> p, s = np.linspace(0, 1, 10_001), np.linspace(0, 1, 1001)
    >>> lazy = qs.sweep("geom", p=p, s=s, K=4, N=range(1, 1001), block_size=10_000)
    >>> lazy.mean_delay.shape
    (10001, 1001, 1000)
    >>> round(lazy.mean_delay.sel(p=0.5, s=0.25, N=50).compute().item(), 2)
    3.1
    """
    return Study(model, measures=measures, **parameters).sweep(block_size=block_size)


def find(
    model: str | Definition,
    parameter: str,
    *,
    at_most: Mapping[str, Any] | None = None,
    at_least: Mapping[str, Any] | None = None,
    goal: str | None = None,
    within: Sequence[float] | None = None,
    measures: Sequence[str] | None = None,
    block_size: int | None = None,
    **parameters: Any,
) -> xr.Dataset:
    """Find, at every point of a grid, the value of one parameter that meets all of some targets.

    A whole answer is exact: it meets the targets, and its neighbour on the preferred side does not.
    A real answer meets them, within about 1e-13 of where they stop being met.

    Parameters
    ----------
    model : str or chain
        The name of a built-in model, or a model of your own from `chain`.
    parameter : str
        What to find: a numeric parameter, or an argument of a law or process, such as
        "arrivals_mean". Give it no value. Formulas for other parameters can name it.
    at_most : mapping, optional
        The most that each of some measures may be. A sequence sweeps that target, on a dimension
        such as `blocking_at_most`.
    at_least : mapping, optional
        The least that each of some measures may be. There must be at least one target in all.
    goal : {"smallest", "largest"}, optional
        Which value is wanted. By default it is the largest for what adds load, such as a rate of
        arrivals, and the smallest for everything else.
    within : pair of float, optional
        The least and the most value to consider. By default the search covers all that is allowed,
        but ends at 1e12 for real values, and at 4,096 for whole ones other than N and `mmc`'s K.
    measures : sequence of str, optional
        The measures to report at the answer, beside those that have targets.
    block_size : int, optional
        The most points in one task. It changes no result.
    **parameters
        The model's other parameters, which make a grid as they do for `solve`.

    Returns
    -------
    xarray.Dataset
        The answer, in a variable named after `parameter`, and the measures there. Where there is no
        answer they are NaN, and `status` says whether a target is unreachable or targets conflict.

    Raises
    ------
    InputError
        If there is no target, `parameter` cannot be sought, or a value is out of range.

    Examples
    --------
    The smallest buffer that loses at most one customer in a billion, at two loads:

    >>> import queuesweep as qs
    >>> qs.find("geom", "N", at_most={"blocking": 1e-9}, p=[0.5, 0.7], s=0.25, K=4).N.values
    array([18., 29.])
    """
    targets = {
        "parameter": parameter,
        "at_most": at_most,
        "at_least": at_least,
        "goal": goal,
        "within": within,
    }
    return Study(model, measures=measures, find=targets, **parameters).solve(block_size=block_size)


def simulate(
    model: str | Definition,
    *,
    slots: Any = 10**6,
    seed: Any = 0,
    warmup: Any = None,
    measures: Sequence[str] | None = None,
    block_size: int | None = None,
    **parameters: Any,
) -> xr.Dataset:
    """Estimate a model's measures at every point of a grid, by playing out its rules at random.

    The simulators share no arithmetic with the solvers, so they are a check on them. Standard
    errors come from 64 consecutive batches, and hold if a batch is much longer than the queue's
    memory.

    Parameters
    ----------
    model : str
        The name of a built-in model other than "replay".
    slots : int or sequence of int, default 1,000,000
        The steps to simulate after the warm-up. A step is a slot, but for `concentrator` it is one
        service, for `mmc` one event, and for `tandem` one tick of a Poisson clock.
    seed : int or sequence of int, default 0
        With a point's place in the grid, this fixes its result, whatever the blocks or workers.
    warmup : int or sequence of int, optional
        The steps that are discarded first, since the queue starts empty. By default it is a tenth
        of `slots`.
    measures : sequence of str, optional
        The measures to compute. The model's default ones are used if this is left out.
    block_size : int, optional
        The most points in one task. It changes no result.
    **parameters
        The model's parameters, which make a grid as they do for `solve`.

    Returns
    -------
    xarray.Dataset
        Each measure, and its standard error under a name such as `blocking_stderr`.

    Raises
    ------
    InputError
        If the model or a measure has no simulator, or a value is out of range.

    Examples
    --------
    >>> import queuesweep as qs
    >>> point = dict(p=0.7, s=0.25, K=4, N=5)
    >>> seen, exact = qs.simulate("geom", **point, slots=20_000), qs.solve("geom", **point)
    >>> bool(abs(seen.blocking - exact.blocking) < 4 * seen.blocking_stderr)
    True
    """
    settings = {"slots": slots, "seed": seed, "warmup": warmup}
    study = Study(model, measures=measures, simulate=settings, **parameters)
    return study.solve(block_size=block_size)


def read_cases(
    path: Any,
    model: str | Definition,
    *,
    keep: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    where: Mapping[str, Any] | None = None,
    missing: str = "error",
    **named: Mapping[str, Any],
) -> dict[str, Any]:
    """Read a table of listed cases, as keywords for `solve`.

    The table has a row for each case and a column for each parameter. A column called case, name or
    label names the cases. Parameters that have no column are given to `solve` as usual, and can be
    swept across all the cases.

    Parameters
    ----------
    path : str, path-like, open file, list or DataFrame
        Any table that `read_trace` takes.
    model : str or chain
        The model whose parameters the columns are.
    keep : sequence of str, optional
        Columns that are not parameters, to be kept as coordinates.
    sheet : str, optional
        The sheet of a workbook to read.
    encoding : str, optional
        The encoding of a text file, if it cannot be told from the file.
    decimal : {".", ","}, optional
        The decimal mark, if it cannot be told from the file.
    where : mapping, optional
        Chooses the rows in which each column named has that value, or one of a list of values.
    missing : {"error", "skip", "zero"}, default "error"
        What an empty or unreadable cell means in a parameter's column.
    **named : mapping
        For a parameter that takes a law, a profile or a process, its column holds names. A keyword
        maps those names to their values, as in `s_k={"calm": [...], "busy": [...]}`.

    Returns
    -------
    dict
        For each parameter that has a column, its values along the dimension `case`.

    Raises
    ------
    InputError
        If a column is unknown or a cell cannot be read. The message says where in the file.

    Examples
    --------
    >>> from pathlib import Path
    >>> import queuesweep as qs
    >>> _ = Path("sites.csv").write_text("name,p,K\\nnorth,0.2,1\\nsouth,0.6,4\\n")
    >>> ds = qs.solve("geom", **qs.read_cases("sites.csv", "geom"), s=0.25, N=[10, 20])
    >>> ds.blocking.dims
    ('case', 'N')
    >>> ds.case.values.tolist()
    ['north', 'south']
    """
    # The table reader is slow to import, and most studies have no files.
    from queuesweep.inputs.case_files import cases_as_keywords
    from queuesweep.tables.sources import Reading

    reading = Reading(sheet, encoding, decimal, where, missing)
    return cases_as_keywords(path, model_named(model).kinds, keep, named, reading)
