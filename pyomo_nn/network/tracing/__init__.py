"""Tensors that leave a graph of layers behind as they are computed with."""
