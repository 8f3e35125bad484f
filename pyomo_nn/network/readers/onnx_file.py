"""ONNX files and the arrays in them, read within the limits."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from numpy.typing import NDArray
from onnx import numpy_helper

from pyomo_nn.network.tracing import limits


def parse_model(data: bytes) -> onnx.ModelProto | None:
    """The model, if these bytes are a whole one. External data is left for `read_array`."""
    try:
        model = onnx.load_model_from_string(data)
    except DecodeError:
        return None
    # A file that is cut between two fields still parses.
    return model if model.graph.output and model.opset_import else None


def read_array(tensor: onnx.TensorProto, folder: Path | None) -> NDArray[Any]:
    """The values of `tensor`. Its external data, if any, must lie inside `folder`."""
    what = f"tensor {tensor.name!r}"
    size = limits.check_size(tensor.dims, what)
    try:
        if tensor.data_location == onnx.TensorProto.EXTERNAL:
            dtype = onnx.helper.tensor_dtype_to_np_dtype(tensor.data_type)
            data = _read_external(tensor, folder, size * dtype.itemsize)
            return np.frombuffer(data, dtype.newbyteorder("<")).reshape(tuple(tensor.dims))
        return numpy_helper.to_array(tensor)
    except (KeyError, TypeError):
        raise ValueError(f"{what} is damaged: it has no known type or location") from None
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from None


def read_sparse_array(tensor: onnx.SparseTensorProto, folder: Path | None) -> NDArray[Any]:
    values, indices = read_array(tensor.values, folder), read_array(tensor.indices, folder)
    array = np.zeros(limits.check_size(tensor.dims), dtype=values.dtype)
    shape = tuple(tensor.dims)
    try:
        array[indices if indices.ndim == 1 else np.ravel_multi_index(indices.T, shape)] = values
    except (IndexError, TypeError):
        raise ValueError(f"sparse tensor {tensor.values.name!r} has bad indices") from None
    return array.reshape(shape)


def _read_external(tensor: onnx.TensorProto, folder: Path | None, length: int) -> bytes:
    if folder is None:
        raise ValueError("its data is in another file; pass the model's path instead")
    fields = {entry.key: entry.value for entry in tensor.external_data}
    path = (folder / fields["location"]).resolve()
    if not path.is_relative_to(folder.resolve()):
        raise ValueError(f"its data file {fields['location']!r} is outside the model's folder")
    if not path.is_file():
        raise FileNotFoundError(f"the model's data file {str(path)!r} is missing")
    offset = int(fields.get("offset", 0))
    if (
        not 0 <= offset <= path.stat().st_size - length
        or int(fields.get("length", length)) != length
    ):
        raise ValueError(f"its data file {fields['location']!r} is truncated or damaged")
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(length)
