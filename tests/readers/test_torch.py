import numpy as np
import pytest
import torch
from torch import nn

import pyomo_nn


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def assert_agrees(network, module, *shapes, tolerance=1e-5):
    module.eval()
    dtype = next(module.parameters()).dtype
    samples = [3 * torch.randn(20, *shape, dtype=dtype) for shape in shapes]
    outputs = module(*samples)
    outputs = outputs if isinstance(outputs, tuple) else [outputs]
    expected = torch.hstack([y.flatten(1) for y in outputs]).detach().numpy()
    actual = network(torch.hstack([x.flatten(1) for x in samples]).numpy())
    np.testing.assert_allclose(actual, expected, atol=tolerance)


def test_a_perceptron_in_training_mode_needs_no_input_shape(capfd):
    module = nn.Sequential(
        nn.Linear(3, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(), nn.Linear(8, 2)
    ).double()
    module(torch.randn(50, 3, dtype=torch.float64))  # moves the running statistics
    network = pyomo_nn.load(module)
    assert all(layer.training for layer in module.modules())
    assert capfd.readouterr() == ("", "")
    assert list(network.graph) == ["input", "affine1", "relu1", "affine2"]
    assert_agrees(network, module, (3,), tolerance=1e-10)


def test_a_convolutional_classifier():
    module = nn.Sequential(
        nn.Conv2d(2, 4, 3, padding="same", groups=2),
        nn.ReLU6(),
        nn.MaxPool2d(2, ceil_mode=True),
        nn.Conv2d(4, 3, 2, padding=1, padding_mode="reflect"),
        nn.PReLU(3),
        nn.AvgPool2d(2, padding=1),
        nn.Hardtanh(-0.2, 0.3),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(3, 4),
        nn.LogSoftmax(dim=1),
    )
    with pytest.raises(ValueError, match="input_shape"):
        pyomo_nn.load(module)
    with pytest.raises(ValueError, match=r"does not run on input_shape \(3, 7, 7\)"):
        pyomo_nn.load(module, input_shape=(3, 7, 7))
    network = pyomo_nn.load(module, input_shape=(2, 7, 7), drop_final_activation=True)
    assert_agrees(network, module[:-1], (2, 7, 7))


class Branching(nn.Module):
    def __init__(self):
        super().__init__()
        self.head = nn.utils.parametrizations.weight_norm(nn.Linear(4, 2))
        self.first = nn.Linear(4, 8)
        self.gate = nn.Parameter(torch.randn(4))

    def forward(self, x, offset):
        maxout = self.first(x).view(x.size(0), 4, 2).max(dim=2).values
        h = nn.functional.leaky_relu(maxout + x * self.gate.sigmoid(), 0.1) - offset / 2
        left, right = h.chunk(2, dim=1)
        return self.head(h.abs()), torch.minimum(left, right.clamp(min=-1))


def test_a_custom_forward_with_several_inputs_and_outputs():
    module = Branching()
    assert_agrees(pyomo_nn.load(module, input_shape=[(4,), (1,)]), module, (4,), (1,))


@pytest.mark.filterwarnings("ignore")
def test_a_file_from_the_torchscript_exporter(tmp_path):
    module = Branching()
    samples = (torch.zeros(5, 4), torch.zeros(5, 1))
    torch.onnx.export(module, samples, tmp_path / "net.onnx", dynamo=False)
    assert_agrees(pyomo_nn.load(tmp_path / "net.onnx"), module, (4,), (1,))


def test_a_smooth_activation_is_named():
    with pytest.raises(ValueError, match=r"Tanh node .*not piecewise linear"):
        pyomo_nn.load(nn.Sequential(nn.Linear(2, 2), nn.Tanh(), nn.Linear(2, 1)))


def test_a_branch_on_the_data_is_not_frozen():
    class Switch(nn.Linear):
        def forward(self, x):
            return super().forward(x) if x.sum() > 0 else -x

    with pytest.raises(ValueError, match="cannot export") as caught:
        pyomo_nn.load(Switch(2, 2))
    assert "\n" not in str(caught.value)


def test_an_export_that_differs_from_the_module_is_refused():
    class TwoFaced(nn.Linear):
        def forward(self, x):
            return super().forward(x) + (1 if torch.compiler.is_exporting() else 0)

    with pytest.raises(ValueError, match="disagrees"):
        pyomo_nn.load(TwoFaced(2, 2))
