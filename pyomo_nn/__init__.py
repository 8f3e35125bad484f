"""Strong reformulations for Pyomo.GDP, and trained neural networks as blocks of disjunctions."""

from pyomo_nn import _compat, plots
from pyomo_nn.comparison import compare, compare_batch
from pyomo_nn.diagnosis import diagnose
from pyomo_nn.network.block import NetworkBlock
from pyomo_nn.network.functions import maximum, relu
from pyomo_nn.network.graph import Network
from pyomo_nn.network.readers import load
from pyomo_nn.network.readers.onnx_operators import register_operator
from pyomo_nn.network.readers.registered import register_predictor
from pyomo_nn.network.validity import validity_domain
from pyomo_nn.solvers import factory as _factory  # noqa: F401  (registers itself)
from pyomo_nn.solvers.relaxation import relaxation_bound
from pyomo_nn.solvers.result import Result
from pyomo_nn.solvers.solve import solve
from pyomo_nn.teaching import certify, explain
from pyomo_nn.transformations import cayley as _cayley  # noqa: F401
from pyomo_nn.transformations import ideal_nonextended as _ideal_nonextended  # noqa: F401
from pyomo_nn.transformations import sharp as _sharp  # noqa: F401
from pyomo_nn.transformations import tight_bigm as _tight_bigm  # noqa: F401
from pyomo_nn.transformations.edits.refresh import refresh
from pyomo_nn.transformations.writing.report import report
from pyomo_nn.verification import Verdict, verify, verify_batch

_compat.install()

__all__ = [
    "Network",
    "NetworkBlock",
    "Result",
    "Verdict",
    "certify",
    "compare",
    "compare_batch",
    "diagnose",
    "explain",
    "load",
    "maximum",
    "plots",
    "refresh",
    "register_operator",
    "register_predictor",
    "relaxation_bound",
    "relu",
    "report",
    "solve",
    "validity_domain",
    "verify",
    "verify_batch",
]
