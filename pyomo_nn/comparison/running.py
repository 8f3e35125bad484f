"""Runs a user's code up to the point where it would transform or solve its GDP model."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any
from unittest.mock import MagicMock, patch

from pyomo.core import Block, TransformationFactory
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct, Disjunction
from pyomo.opt.base.solvers import SolverFactoryClass

_TRANSFORMING, _SOLVING = {"apply_to", "create_using"}, {"solve", "compare"}
_WATCHED = _TRANSFORMING | _SOLVING
_LIBRARIES = ("pyomo.", "pyomo_nn.")


@dataclass
class Handover:
    """A call that hands a model with disjunctions to a GDP transformation or to a solver."""

    model: BlockData
    step: str
    file: str
    line: int


class Stop(BaseException):
    """Not an Exception, so that a script's own `except Exception` lets it through."""


def has_disjunctions(model: BlockData) -> bool:
    active = model.component_data_objects(Disjunction, True, descend_into=(Block, Disjunct))
    return next(active, None) is not None


@contextmanager
def watching(notice: Callable[[Handover], None]) -> Iterator[None]:
    """Call `notice` just before each handover. It may raise `Stop`.

    Solvers have no common base class, and scripts import functions under names of their own. So
    this watches the calls of this thread, as a debugger does.
    """

    def on_call(frame: FrameType, *_: Any) -> None:
        if frame.f_code.co_name in _WATCHED and (handover := _handover(frame)):
            notice(handover)

    previous = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(previous)


def _handover(frame: FrameType) -> Handover | None:
    caller = frame.f_back
    if caller is None or _in_library(caller) or not _in_library(frame):
        return None
    given = frame.f_locals
    step = "it is solved"
    if frame.f_code.co_name in _TRANSFORMING:
        kind = type(given.get("self"))
        names = [n for n in TransformationFactory if TransformationFactory.get_class(n) is kind]
        step = next((name for name in names if name.startswith("gdp.")), "")
    for argument in (*given.values(), *given.get("args", ())):
        if step and isinstance(argument, BlockData) and has_disjunctions(argument):
            return Handover(argument.model(), step, caller.f_code.co_filename, caller.f_lineno)
    return None


def _in_library(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").startswith(_LIBRARIES)


@contextmanager
def noting_missing_solvers(missing: list[str], stand_in: bool) -> Iterator[None]:
    """List the solvers that are asked for and not installed, and perhaps stand in for them."""
    create = SolverFactoryClass.__call__

    def create_quietly(factory: Any, name: str | None = None, **options: Any) -> Any:
        if name is None or _in_library(sys._getframe(1)):
            return create(factory, name, **options)
        with without_logs():  # Pyomo logs a traceback for a solver that it lacks.
            solver = create(factory, name, **options)
            if _is_available(solver):
                return solver
        missing.append(name)
        return _stand_in(name) if stand_in else solver

    with patch.object(SolverFactoryClass, "__call__", create_quietly):
        yield


@contextmanager
def without_logs() -> Iterator[None]:
    disabled = logging.root.manager.disable
    logging.disable(max(logging.ERROR, disabled))
    try:
        yield
    finally:
        logging.disable(disabled)


def _is_available(solver: Any) -> bool:
    try:
        return bool(solver.available(exception_flag=False))
    except Exception:  # Not every solver takes the flag, or heeds it.
        return False


def _stand_in(name: str) -> Any:
    """It takes any option and says that it is available, but solves nothing."""

    def solve(*args: Any, **options: Any) -> None:
        raise RuntimeError(f"the solver '{name}' is not installed")

    solver = MagicMock(solve=solve)
    solver.__enter__.return_value, solver.__exit__.return_value = solver, False
    return solver
