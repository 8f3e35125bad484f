"""A LightGBM model: a Booster, or one of its scikit-learn estimators."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats
from pyomo_nn.network.readers import trees
from pyomo_nn.network.readers.final import Final
from pyomo_nn.network.readers.inputs import Inputs
from pyomo_nn.network.tracing.tensor import Value
from pyomo_nn.network.trees.ensemble import LEAF, Trees

_ZERO = float(np.float32(1e-35))  # Up to this size, LightGBM takes a number for zero.

# What `predict` makes of the trees' sum, for each objective of a regressor that changes it.
_LINKS = dict.fromkeys(["poisson", "gamma", "tweedie"], "exp")
_LINKS |= {"cross_entropy": "sigmoid", "cross_entropy_lambda": "softplus"}
_CLASSIFYING = {"binary": "sigmoid", "multiclass": "softmax", "multiclassova": "sigmoid"}


def lightgbm_columns(model: Any) -> tuple[int, list[str]]:
    """The number of features, and their names if they have any."""
    booster = getattr(model, "booster_", model)
    names = booster.feature_name()
    return len(names), [] if names == [f"Column_{j}" for j in range(len(names))] else names


def apply_lightgbm(model: Any, x: Value, inputs: Inputs) -> Value | Final:
    """Up to the best iteration, as `predict` goes. A classifier gives its raw scores."""
    booster = getattr(model, "booster_", model)
    dump = booster.dump_model()
    size = dump["num_tree_per_iteration"]
    parts = [
        _tree(each["tree_structure"], x.size).writing(k % size, size)
        for k, each in enumerate(dump["tree_info"])
    ]
    y = trees.add_up(parts, trees.coded(x, _categories(booster), inputs))
    if dump["average_output"]:
        y = y / (len(parts) // size)
    objective, *options = dump.get("objective", "custom").split()
    links = _LINKS | _CLASSIFYING if type(model).__name__ == "LGBMRegressor" else _LINKS
    link = "square" if "sqrt" in options else links.get(objective)
    if link is None or type(model).__name__ == "LGBMClassifier":
        return y
    origin, factor = f"the {link} of LightGBM's objective {objective!r}", lightgbm_link(model)[1]
    return Final(y, origin, link, None if factor == 1 else Final(y * factor, origin, link).value)


def lightgbm_link(model: Any) -> tuple[str | None, float]:
    """What turns the raw scores into predictions, and the factor on them before that."""
    dump = getattr(model, "booster_", model).dump_model(num_iteration=1)
    objective, *options = dump.get("objective", "custom").split()
    factors = [float(each.partition(":")[2]) for each in options if each.startswith("sigmoid:")]
    return (_LINKS | _CLASSIFYING).get(objective), factors[0] if factors else 1.0


def _categories(booster: Any) -> dict[int, list[Any]]:
    """The columns that had pandas categories. Any other categorical column holds its own codes."""
    lists = booster.pandas_categorical
    if not lists:
        return {}
    listed = re.search(r"\[categorical_feature: (.*)\]", booster.model_to_string(num_iteration=1))
    columns = sorted(map(int, re.findall(r"\d+", listed[1] if listed else "")))
    if len(columns) != len(lists):
        raise ValueError(
            "the LightGBM model does not record which of its columns had pandas categories; "
            "train it with just those as categorical_feature, or put an encoder before it"
        )
    return dict(zip(columns, lists, strict=True))


def _tree(root: dict[str, Any], features: int) -> Trees:
    nodes, children, other_cuts = [root], [], {}
    for n, node in enumerate(nodes):
        children.append([len(nodes), len(nodes) + 1])
        if "split_feature" not in node:
            continue
        nodes += [node["left_child"], node["right_child"]]
        if node["decision_type"] == "==":
            other_cuts[n] = _category_cuts(str(node["threshold"]))
            children[n].reverse()
        elif node["missing_type"] == "Zero":
            cuts, child = np.array([node["threshold"]]), int(not node["default_left"])
            other_cuts[n] = trees.with_exception(cuts, -_ZERO, _ZERO, child)
    plain = trees.tree(
        features,
        [node.get("split_feature", LEAF) for node in nodes],
        [0 if n in other_cuts else node.get("threshold", 0) for n, node in enumerate(nodes)],
        children,
        [node.get("leaf_const", node.get("leaf_value", 0)) for node in nodes],
        other_cuts,
    )
    if not any(node.get("leaf_features") for node in nodes):
        return plain
    slopes = np.zeros((len(nodes), features))
    for n, node in enumerate(nodes):
        slopes[n, node.get("leaf_features", [])] = node.get("leaf_coeff", [])
    return replace(plain, slopes=sparse.csr_array(slopes))


def _category_cuts(listed: str) -> Floats:
    codes = list(map(int, listed.split("||")))
    cuts = trees.around_codes(codes, single=False)
    if 0 in codes:
        cuts[0] = -1.0  # LightGBM rounds towards zero.
    return cuts
