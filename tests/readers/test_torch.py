import numpy as np
import pytest
import torch
from torch import nn

import pyomo_nn
from pyomo_nn.network.naming import outputs_of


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


def test_an_unsupported_activation_is_named():
    with pytest.raises(ValueError, match=r"Mish node .*not among"):
        pyomo_nn.load(nn.Sequential(nn.Linear(2, 2), nn.Mish(), nn.Linear(2, 1)))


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


class Decoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.line = nn.ConvTranspose1d(2, 2, 3, stride=2, padding=1, output_padding=1)
        self.plane = nn.ConvTranspose2d(2, 4, (2, 3), stride=(3, 1), dilation=2, groups=2)
        self.space = nn.ConvTranspose3d(2, 1, 2, stride=2, bias=False)

    def forward(self, x):
        scaled = nn.functional.interpolate
        return (
            self.line(x[:, :, 0]),
            nn.functional.pixel_shuffle(self.plane(x).relu(), 2),
            self.space(x[:, :, None]),
            scaled(x, scale_factor=2),
            scaled(x, size=(7, 3)),
            scaled(x, size=(7, 3), mode="nearest-exact"),
            scaled(x, scale_factor=1.5, mode="bilinear"),
            scaled(x, size=(6, 2), mode="bilinear", align_corners=True),
            scaled(x, size=(6, 7), mode="bicubic"),
            scaled(x[:, :, 0], scale_factor=3, mode="linear"),
            scaled(x[:, :, None], scale_factor=2, mode="trilinear"),
            torch.einsum("bchw,cokl->bohl", x, self.plane.weight),
        )


def test_transposed_convolutions_and_interpolation():
    module = Decoder()
    assert_agrees(pyomo_nn.load(module, input_shape=(2, 4, 5)), module, (2, 4, 5), tolerance=1e-4)


class Messages(nn.Module):
    """Every way to gather messages, on a graph in which node 3 gets none."""

    def __init__(self):
        super().__init__()
        self.message = nn.Linear(2, 2)
        self.register_buffer("edges", torch.tensor([[0, 1, 2, 3, 3], [1, 2, 1, 1, 0]]))

    def forward(self, x):
        source, target = self.edges
        sent = self.message(x[:, source]).relu() - 1
        index = target[None, :, None].expand_as(sent)
        degree = torch.zeros(4).scatter_add(0, target, torch.ones(5)).clamp(min=1)
        return (
            x.index_add(1, target, sent, alpha=0.5),
            torch.zeros_like(x).scatter_add(1, index, sent) / degree[:, None],
            x.index_reduce(1, target, sent, "mean", include_self=False),
            x.gather(1, index),
            *(
                x.scatter_reduce(1, index, sent, how, include_self=own)
                for how in ("sum", "mean", "amax", "amin")
                for own in (True, False)
            ),
        )


@pytest.mark.filterwarnings("ignore:index_reduce")
def test_message_passing():
    module = Messages()
    assert_agrees(pyomo_nn.load(module, input_shape=(4, 2)), module, (4, 2))


def test_only_a_dict_names_the_outputs():
    class Heads(nn.Linear):
        def forward(self, x):
            return {"yield": super().forward(x), "cost": x.sum(1)}

    assert outputs_of(pyomo_nn.load(Heads(3, 2))) == {"yield": range(2), "cost": range(2, 3)}
    assert outputs_of(pyomo_nn.load(nn.Linear(3, 2))) == {}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("batch", "dynamic"), [(1, False), (4, False), (4, True)])
def test_an_exported_program(tmp_path, batch, dynamic):
    module, x = nn.Sequential(nn.Linear(2, 3), nn.ReLU(), nn.Linear(3, 2)), torch.randn(batch, 2)
    shapes = ({0: torch.export.Dim("batch")},) if dynamic else None
    program = torch.export.export(module, (x,), dynamic_shapes=shapes)
    torch.export.save(program, tmp_path / "net.pt2")
    source = program.module() if batch == 1 else tmp_path / "net.pt2"
    np.testing.assert_allclose(pyomo_nn.load(source)(x.numpy()), module(x).detach(), atol=1e-6)


def test_a_pickled_module_named_as_a_program(tmp_path):
    torch.save(nn.Linear(1, 1), tmp_path / "net.pt2")
    with pytest.raises(ValueError, match=r"a pickle from torch\.save"):
        pyomo_nn.load(tmp_path / "net.pt2")
