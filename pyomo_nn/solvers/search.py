"""What every solver gets from us: a prepared program, a first solution, and cuts on request."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pyomo_nn._arrays import Floats
from pyomo_nn.formulations.cuts import Cuts
from pyomo_nn.solvers.compile import Compiled
from pyomo_nn.solvers.forward import ForwardPass
from pyomo_nn.solvers.heuristic import Heuristic
from pyomo_nn.solvers.program import Settings
from pyomo_nn.solvers.relaxation import CutLoop, run_while_it_pays

K: dict = {}


@dataclass(frozen=True)
class Ingredients:
    """What `solve` adds to the solver. The benchmark turns each off in turn."""

    cuts: bool = True
    heuristic: bool = True
    tuning: bool = True


class Search:
    def __init__(self, compiled: Compiled, settings: Settings, ingredients: Ingredients) -> None:
        self.compiled, self.program, self.settings = compiled, compiled.program, settings
        self.pool = compiled.pool()
        self.separates = ingredients.cuts and bool(self.pool)
        self.heuristic: Heuristic | None = None
        neural = (
            bool(self.pool) and not compiled.nonlinear and any(p.function for p in compiled.parts)
        )
        if neural and ingredients.heuristic:
            self.heuristic = Heuristic(self.program, ForwardPass(compiled), settings)
        self.tuned = neural and ingredients.tuning
        self.bound = math.inf
        self.root_cuts = 0
        self.solver_seconds = 0.0

    @property
    def start(self) -> Floats | None:
        return self.heuristic.best if self.heuristic else None

    def prepare(self, separates_in_tree: bool) -> None:
        if not (self.separates or self.heuristic):
            return
        loop = CutLoop(self.program, self.pool, self.settings.deadline)
        if self.heuristic and loop.solution.status == "optimal":
            self.heuristic.search(loop.solution.point, K.get("starts", 8), K.get("steps", 30))
        if self.separates and not separates_in_tree:
            run_while_it_pays(loop, K.get("rounds", 5), use_lps=False)
            cuts = loop.binding()
            self.program, self.root_cuts = self.program.with_cuts(cuts), len(cuts)
        self.bound = loop.bound

    def cuts(self, point: Floats, depth: int) -> Cuts:
        return self.pool.separate(point, K.get("tol", 1e-4), use_lps=False)

    def improve(self, point: Floats, incumbent: float) -> Floats | None:
        if self.heuristic and self.heuristic.follow(point) and self.heuristic.value > incumbent:
            return self.heuristic.best
        return None

    @contextmanager
    def inside_solver(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.solver_seconds += time.perf_counter() - started

    @contextmanager
    def inside_callback(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.solver_seconds -= time.perf_counter() - started
