"""Pictures of formulations, bounds and run times. Each function returns its matplotlib axes."""

from pyomo_nn.plots.progress import bound_by_round, solved_over_time

__all__ = ["bound_by_round", "solved_over_time"]
