"""A saved model as its framework's object. The contents tell what a file is."""

from __future__ import annotations

import codecs
import gzip
import io
import json
import re
import zipfile
import zlib
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from pyomo_nn.network.readers.agreement import gist
from pyomo_nn.network.readers.predictions import quietly
from pyomo_nn.network.tracing import limits

_GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 1 << 20
_FRAMEWORK_SUFFIXES = {".pt", ".pth", ".ckpt", ".pkl", ".pickle", ".joblib", ".h5", ".keras"}
_ADVICE = "load it with its own framework, then pass the object or export it to ONNX"

# How files start that are sound, but are not read.
_OTHER_KINDS = {
    rb"\x80[\x02-\x05]": f"a pickle, which is never opened; {_ADVICE}",
    rb"PK\x03\x04": f"a zip archive, and no exported program named .pt2; {_ADVICE}",
    rb"\x89HDF": f"an HDF5 file; {_ADVICE}",
    rb'booster\[0\]|\[\s*\{\s*"nodeid"|\{\s*"name":\s*"tree"': (
        "a dump of trees, which their framework cannot read back; write it with save_model"
    ),
}


def open_model(path: Path) -> Any:
    """An ONNX model, an XGBoost or LightGBM model, or a program that torch exported."""
    if path.suffix.lower() in _FRAMEWORK_SUFFIXES:
        raise ValueError(f"{path} is not an ONNX file; {_ADVICE}")
    damaged = ValueError(f"{path} is not an ONNX file, or is truncated or damaged")
    try:
        data = _read_bytes(path)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise damaged from None
    text = _as_utf8(data).lstrip()
    if re.match(rb"tree\s+version=", text):
        return _opened(path, "a LightGBM model", "lightgbm", _lightgbm, text)
    if text.startswith(b"{") and b"gradient_booster" in text and b"learner_model_param" in text:
        return _opened(path, "an XGBoost model", "xgboost", _xgboost, text)
    if path.suffix.lower() == ".pt2" and data.startswith(b"PK"):
        return _opened(path, "an exported torch program", "torch", _torch, data)
    for start, kind in _OTHER_KINDS.items():
        if re.match(start, text):
            raise ValueError(f"{path} is not an ONNX file, but {kind}")

    from pyomo_nn.network.readers.onnx_file import parse_model

    if (model := parse_model(data)) is not None:
        return model
    if ".onnx" in path.name.lower():
        raise damaged
    raise ValueError(
        f"{path} is not an ONNX file, nor a whole model as XGBoost (.json, .ubj), LightGBM (.txt) "
        f"or torch.export (.pt2) saves it; {_ADVICE}"
    )


def _opened(path: Path, kind: str, package: str, read: Callable[..., Any], data: bytes) -> Any:
    try:
        library = import_module(package)
        with quietly():
            return read(library, data)
    except ImportError as error:
        missing = "scikit-learn" if "sklearn" in str(error) else package
        raise ValueError(
            f"{path} is {kind}, which needs its own framework: pip install {missing}"
        ) from error
    except Exception as error:  # each framework has its own
        raise ValueError(f"{path} is {kind} that {package} cannot open: {gist(error)}") from error


def _lightgbm(lightgbm: Any, data: bytes) -> Any:
    lines = [line.rstrip().decode() for line in data.splitlines()]
    # The categories come last, so a model that is cut short must not pass.
    if "end of trees" not in lines or "end of parameters" not in lines:
        raise ValueError("it is truncated, or has been edited")
    # The sizes fail if line ends have changed, and with them an error ends the whole process.
    kept = (line for line in lines if not line.startswith("tree_sizes="))
    return lightgbm.Booster(model_str="\n".join(kept).rstrip() + "\n")


def _xgboost(xgboost: Any, data: bytes) -> Any:
    """As the kind of object that saved it: only an estimator stops at its best iteration."""
    booster = xgboost.Booster(model_file=bytearray(data))
    if (saved_by := booster.attr("scikit_learn")) is None:
        return booster
    kind = json.loads(saved_by).get("_estimator_type", "regressor")
    model = getattr(xgboost, f"XGB{kind.capitalize()}")(enable_categorical=True)
    model.load_model(bytearray(data))
    return model


def _torch(torch: Any, data: bytes) -> Any:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if any(name.endswith("/data.pkl") for name in archive.namelist()):
            raise ValueError("it is a pickle from torch.save; write it with torch.export.save")
    return torch.export.load(io.BytesIO(data))


def _as_utf8(data: bytes) -> bytes:
    """Without the byte order mark that an editor or a shell may have added."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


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
