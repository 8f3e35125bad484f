"""What a scikit-learn, LightGBM or XGBoost object itself gives for rows of a table."""

from __future__ import annotations

import contextlib
import io
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from pyomo_nn._arrays import Floats

_SIDE_BY_SIDE = ("MultiOutputClassifier", "MultiOutputRegressor", "OneVsRestClassifier")


def as_table(columns: Sequence[Any], names: Sequence[str], typed: Mapping[int, Any]) -> Any:
    """These columns in the form that the model was fitted on: a data frame, or else an array.

    `typed` has the categories of each column that must be a pandas category.
    """
    if (names or typed) and find_spec("pandas"):
        pandas = import_module("pandas")
        table = {}
        for j, column in enumerate(columns):
            if j in typed:
                column = pandas.Categorical(column, typed[j])
            elif column.dtype == object:  # pandas would make a NaN of None
                column = pandas.Series(column, dtype=object)
            table[names[j] if names else j] = column
        return pandas.DataFrame(table)
    if names and "polars" in sys.modules:
        lists = (column.tolist() for column in columns)
        return sys.modules["polars"].DataFrame(dict(zip(names, lists, strict=True)))
    is_numeric = all(column.dtype.kind in "biuf" for column in columns)
    return np.column_stack([each if is_numeric else each.astype(object) for each in columns])


def scores(model: Any, table: Any, raw: Callable[[Any, Any], Any]) -> list[Any]:
    """The nearest that a model shows of what comes before its last step, member by member.

    `raw` gives that for a booster, and None for any other model.
    """
    name = type(model).__name__
    if hasattr(model, "steps") and hasattr(model, "predict"):
        for _, step in model.steps[:-1]:
            table = step.transform(table) if hasattr(step, "transform") else table
        return scores(model.steps[-1][1], table, raw)
    if not hasattr(model, "predict"):
        return [model.transform(table)]
    if hasattr(model, "best_estimator_"):
        return scores(model.best_estimator_, table, raw)
    if hasattr(model, "get_support"):
        return scores(model.estimator_, model.transform(table), raw)
    if name == "RANSACRegressor":
        return scores(model.estimator_, table, raw)
    if name == "StackingRegressor":
        return scores(model.final_estimator_, model.transform(table), raw)
    if name == "IsolationForest":
        return [np.log(model.offset_ / model.score_samples(table))]
    if name in _SIDE_BY_SIDE:
        return [part for each in model.estimators_ for part in scores(each, table, raw)]
    if (found := raw(model, table)) is not None:
        return [found]
    if name == "MLPClassifier":  # Of two classes, it scores the second.
        return [model.predict_proba(table)[:, -model.n_outputs_ :]]
    method = getattr(model, "predict_proba", model.predict)
    return [getattr(model, "decision_function", method)(table)]


def ask(method: Callable[[Any], Any], rows: Any) -> Floats:
    """What an estimator's own method gives for these rows."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the rows have no feature names
        return as_rows(method(rows), rows.shape[0])


def as_rows(output: Any, count: int) -> Floats:
    """A matrix of `count` rows, from an array, a frame, a sparse matrix, or a list of arrays."""
    if isinstance(output, list):
        return np.hstack([as_rows(each, count) for each in output])
    dense = output.toarray() if hasattr(output, "toarray") else output
    return np.array(dense, dtype=float).reshape(count, -1)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Without warnings, a `verbose` model's reports, or the processes of its `n_jobs`."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore")
        stack.enter_context(np.errstate(all="ignore"))
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        if "joblib" in sys.modules:
            stack.enter_context(sys.modules["joblib"].parallel_backend("sequential"))
        yield
