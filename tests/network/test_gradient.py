import numpy as np
import pytest

from pyomo_nn import Network
from pyomo_nn.network.gradient import gradient


@pytest.mark.parametrize("kind", ["dag", "gelu", "elu", "softmax"])
def test_the_gradient_agrees_with_differences(random_network, kind):
    rng = np.random.default_rng(0)
    if kind == "dag":
        net = random_network(kind)
    else:
        net = Network.from_layers([(rng.normal(size=(3, 3)), None, f) for f in ("abs", kind)])
    x, weights = rng.normal(size=(20, 3)), rng.normal(size=(20, net.output_size))
    changes = [(weights * (net(x + h) - net(x - h))).sum(axis=1) for h in 1e-6 * np.eye(3)]
    found = gradient(net, net._values(x), weights)
    np.testing.assert_allclose(found, np.transpose(changes) / 2e-6, atol=1e-7)
