"""Strong reformulations for Pyomo.GDP, and trained neural networks as blocks of disjunctions."""

from pyomo_nn.network.block import NetworkBlock
from pyomo_nn.network.functions import maximum, relu
from pyomo_nn.network.graph import Network
from pyomo_nn.network.readers import load
from pyomo_nn.network.readers.onnx_operators import register_operator

__all__ = ["Network", "NetworkBlock", "load", "maximum", "register_operator", "relu"]
