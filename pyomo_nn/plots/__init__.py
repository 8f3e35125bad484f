"""Pictures of formulations, bounds and run times. Each function returns its matplotlib axes."""

from pyomo_nn.plots.geometry import relaxations
from pyomo_nn.plots.neurons import network
from pyomo_nn.plots.progress import bound_by_round, solved_over_time
from pyomo_nn.plots.tree import search_tree
from pyomo_nn.plots.whole_network import network_hull

__all__ = [
    "bound_by_round",
    "network",
    "network_hull",
    "relaxations",
    "search_tree",
    "solved_over_time",
]
