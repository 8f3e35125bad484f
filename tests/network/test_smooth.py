"""Smooth layers in a block: their bounds, their rows, and solvers that take them as they are."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.util.check_units import assert_units_consistent
from scipy import special

import pyomo_nn
from pyomo_nn.enclosures.curves import Curve
from pyomo_nn.network.bounds import METHODS, Domain, compute_bounds
from pyomo_nn.network.smooth import formula

KINDS = ["tanh", "sigmoid", "softplus", "elu", "silu", "gelu", "gelu_tanh", "exp"]


def network(kinds, sizes, gain=1.0, seed=0):
    rng = np.random.default_rng(seed)
    shapes = zip(sizes[1:], sizes, strict=False)
    return pyomo_nn.Network.from_layers(
        (gain * rng.normal(size=shape) / shape[1] ** 0.5, rng.normal(size=shape[0]), kind)
        for shape, kind in zip(shapes, kinds, strict=True)
    )


def model(net, start=None, bounds=(-2, 2)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(net.input_size), bounds=bounds, initialize=start)
    m.nn = pyomo_nn.NetworkBlock(net, m.x)
    m.objective = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    return m


@pytest.mark.parametrize("kind", [*KINDS, "softmax", "log_softmax"])
@pytest.mark.parametrize("inputs", [2, 5])
def test_bounds_hold_and_beat_intervals(kind, inputs):
    net = network([kind, "relu", kind, None], [inputs, 6, 6, 5, 2], 0.5 if kind == "exp" else 1.5)
    x = np.random.default_rng(0).uniform(-1.2, 1.2, (4000, inputs)).clip(-1, 1)
    values, widths = net._values(x), {}
    for method in METHODS:
        bounds = compute_bounds(net, Domain(-np.ones(inputs), np.ones(inputs)), method)
        for name, (lower, upper) in bounds.items():
            assert (lower <= values[name]).all() and (values[name] <= upper).all(), (method, name)
        widths[method] = np.ptp(bounds[net._output], axis=0).sum()
    assert widths["lp"] <= widths["linear"] < widths["interval"]
    if inputs == 2:
        assert widths["auto"] < 1.1 * np.ptp(values[net._output], axis=0).sum()


@pytest.mark.parametrize("kind", KINDS[:-1])
@pytest.mark.parametrize(
    "ends", [(-3, 3), (-1e4, 2), (-2, 1e4), (-1e4, 1e4), (-90, 80), (1, 5), (-900, -1)]
)
def test_a_row_has_the_value_and_the_slope_of_its_curve_all_over_its_range(kind, ends):
    curve, t = Curve(kind), pyo.Var()
    t.construct()
    row = formula(curve.as_written, t, *ends)
    for at in np.clip([*np.linspace(*ends, 8), -1.3, -1e-9, 1e-9, 0.7], *ends):
        t.set_value(float(at))
        assert pyo.value(row) == pytest.approx(curve(at), abs=2e-8 if kind == "gelu" else 2e-12)
        if "tanh(" in str(row):  # Pyomo has no derivative for it.
            continue
        slope = differentiate(row, wrt=t, mode=Modes.reverse_numeric)
        assert slope == pytest.approx(curve.slope(at), abs=1e-6)


@pytest.mark.parametrize("kind", [*KINDS, "softmax"])
@pytest.mark.parametrize("width", [1, 1e6, 1e-6])
def test_the_starting_values_meet_the_rows_of_an_nl_file(kind, width, tmp_path):
    layers = [(np.eye(2) / width, [-3, -3], None), ([[0.3, -1], [1, 0], [-1, 1]], [0, 1, 2], kind)]
    m = model(pyomo_nn.Network.from_layers(layers), 3.5 * width, (width, 5 * width))
    m.write(str(tmp_path / "model.nl"))
    assert "\nC0\no" in (tmp_path / "model.nl").read_text()  # a nonlinear row
    assert m.nn.residual() < 1e-12
    for row in m.component_data_objects(pyo.Constraint):
        assert min(row.lslack(), row.uslack()) > -1e-7
    for variable in m.component_data_objects(pyo.Var):
        assert variable.lb <= variable.value <= variable.ub


def test_inputs_without_values_keep_none():
    m = model(network(["tanh", None], [2, 3, 1]))
    assert m.x[0].value is None
    assert m.nn.outputs[0].value == pytest.approx(m.nn._network([0, 0])[0])


@pytest.mark.parametrize("kind", ["tanh", "sigmoid", "softplus", "elu", "silu", "gelu"])
def test_a_solver_takes_a_smooth_network_with_no_transformation(kind):
    if "scip_direct" not in pyo.SolverFactory:
        pytest.skip("this Pyomo has no scip_direct")
    net = network([kind, None], [1, 2, 1], seed=3)
    m = pickle.loads(pickle.dumps(model(net)))
    pyo.SolverFactory("scip_direct").solve(m, options={"limits/gap": 1e-5, "limits/time": 30})
    assert pyo.value(m.objective) == pytest.approx(
        net(np.linspace(-2, 2, 4001)[:, None]).max(), abs=1e-4
    )
    assert m.nn.residual() < 1e-5


@pytest.mark.parametrize("classes", [2, 3, 4, 7, 10])
def test_softmax_for_any_number_of_classes_and_huge_scores(classes):
    z = np.random.default_rng(0).normal(size=(40, classes)) * np.geomspace(0.1, 1e4, 40)[:, None]
    for kind in ("softmax", "log_softmax"):
        net = pyomo_nn.Network.from_layers([(np.eye(classes), None, kind)])
        np.testing.assert_allclose(net(z), getattr(special, kind)(z, axis=1), atol=1e-10)


def test_inputs_with_units():
    pytest.importorskip("pint")
    m = pyo.ConcreteModel()
    m.t = pyo.Var(bounds=(0, 3), units=pyo.units.K)
    m.nn = pyomo_nn.NetworkBlock(network(["tanh", None], [1, 3, 1]), [m.t])
    assert_units_consistent(m)


def test_an_exp_that_overflows_is_refused():
    with pytest.raises(ValueError, match="bounds of layer exp1 overflow"):
        model(pyomo_nn.Network.from_layers([([[1000.0]], None, "exp")]))
