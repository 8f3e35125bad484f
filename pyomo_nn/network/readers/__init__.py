"""Reading trained networks. Each framework, and ONNX itself, is imported only when needed."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pyomo_nn.network.graph import Network


def load(
    source: Any,
    *,
    input_shape: Sequence[int] | Sequence[Sequence[int]] | None = None,
    drop_final_activation: bool = False,
) -> Network:
    """Read a trained piecewise-linear network."""
    if isinstance(source, Network):
        return source
    from pyomo_nn.network.readers.onnx_file import read_model
    from pyomo_nn.network.readers.onnx_model import read_onnx

    if isinstance(source, str | os.PathLike):
        path = Path(source)
        return read_onnx(read_model(path), path.parent, None, drop_final_activation)
    return read_onnx(source, None, None, drop_final_activation)
