"""ONNX files and the arrays in them, read within the limits."""

from __future__ import annotations

import gzip
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from numpy.typing import NDArray
from onnx import numpy_helper

from pyomo_nn.network.tracing import limits

_GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 1 << 20
_FRAMEWORK_SUFFIXES = {".pt", ".pth", ".ckpt", ".pkl", ".pickle", ".joblib", ".h5", ".keras"}


def read_model(path: Path) -> onnx.ModelProto:
    """The model in a file, gzipped or not. External data is left for `read_array`."""
    if path.suffix.lower() in _FRAMEWORK_SUFFIXES:
        raise ValueError(
            f"{path} is not an ONNX file; load it with its own framework, "
            "then pass the object or export it to ONNX"
        )
    try:
        model = onnx.load_model_from_string(_read_bytes(path))
    except (DecodeError, EOFError, gzip.BadGzipFile, zlib.error):
        raise ValueError(f"{path} is not an ONNX file, or is truncated or damaged") from None
    # A file that is cut between two fields still parses.
    if not model.graph.output or not model.opset_import:
        raise ValueError(f"{path} is not an ONNX file, or is truncated or damaged")
    return model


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


def _read_bytes(path: Path) -> bytes:
    too_large = ValueError(f"{path} is over the limit of {limits.MAX_FILE_BYTES:,} bytes")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not a file")
    if path.stat().st_size > limits.MAX_FILE_BYTES:
        raise too_large
    with path.open("rb") as file:
        if not file.peek(2).startswith(_GZIP_MAGIC):
            return file.read()
        with gzip.open(file) as stream:
            # Measure first, so that a file past the limit never sits in memory.
            while stream.read(_CHUNK_BYTES):
                if stream.tell() > limits.MAX_FILE_BYTES:
                    raise too_large
            stream.seek(0)
            return stream.read()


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
