import pytest


def to_onnx(*arguments, **options):
    """skl2onnx may fail to import for a while after a release of scikit-learn."""
    return pytest.importorskip("skl2onnx", exc_type=ImportError).to_onnx(*arguments, **options)
