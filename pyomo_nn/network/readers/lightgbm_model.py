"""A LightGBM model: a Booster, or one of its scikit-learn estimators."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats
from pyomo_nn.network.readers import trees
from pyomo_nn.network.readers.features import is_sparse
from pyomo_nn.network.readers.final import Final
from pyomo_nn.network.readers.inputs import Inputs
from pyomo_nn.network.readers.lightgbm_categories import category_columns
from pyomo_nn.network.tracing.tensor import Value
from pyomo_nn.network.trees.ensemble import LEAF, Trees

_ZERO = float(np.float32(1e-35))  # Up to this size, LightGBM takes a number for zero.
_BELOW_ZERO = float(np.nextafter(-_ZERO, -1))

# What `predict` makes of the trees' sum, for each objective of a regressor that changes it.
_LINKS = dict.fromkeys(["poisson", "gamma", "tweedie"], "exp")
_LINKS |= {"cross_entropy": "sigmoid", "cross_entropy_lambda": "softplus"}
_CLASSIFYING = {"binary": "sigmoid", "multiclass": "softmax", "multiclassova": "sigmoid"}
_WITHOUT_LINK = ["regression", "regression_l1", "huber", "fair", "quantile", "mape", "custom"]
_WITHOUT_LINK += ["lambdarank", "rank_xendcg"]

_MODEL_FIELDS = """name version num_class num_tree_per_iteration label_index max_feature_idx
    objective average_output feature_names monotone_constraints feature_infos tree_info
    feature_importances pandas_categorical"""
_TREE_FIELDS = "tree_index num_leaves num_cat shrinkage tree_structure"
_NODE_FIELDS = """split_index split_feature split_gain threshold decision_type default_left
    missing_type internal_value internal_weight internal_count left_child right_child leaf_index
    leaf_value leaf_weight leaf_count leaf_const leaf_features leaf_coeff"""


def columns(model: Any) -> tuple[int, list[str]]:
    """The number of features, and their names if they have any."""
    booster = getattr(model, "booster_", model)
    names = booster.feature_name()
    return len(names), [] if names == [f"Column_{j}" for j in range(len(names))] else names


def apply(model: Any, x: Value, inputs: Inputs) -> Value | Final:
    """Up to the best iteration, as `predict` goes. A classifier gives its logits."""
    booster = getattr(model, "booster_", model)
    dump = booster.dump_model()
    trees.check_fields(dump, _MODEL_FIELDS, "the LightGBM model")
    trees.check_fields(set().union(*dump["tree_info"]), _TREE_FIELDS, "a LightGBM tree")
    size = dump["num_tree_per_iteration"]
    parts = [
        _tree(each["tree_structure"], x.size, is_sparse(x)).writing(k % size, size)
        for k, each in enumerate(dump["tree_info"])
    ]
    y = trees.add_up(parts, trees.coded(x, _categories(booster, dump), inputs, typed=True))
    if dump["average_output"]:
        y = y / (len(parts) // size)
    objective, options = _objective(dump)
    name, is_plain = type(model).__name__, objective in _WITHOUT_LINK and "sqrt" not in options
    if is_plain or name == "LGBMClassifier" or (name == "Booster" and objective in _CLASSIFYING):
        return y
    link = "square" if "sqrt" in options else (_LINKS | _CLASSIFYING).get(objective, "unknown link")
    origin, factor = f"the {link} of LightGBM's objective {objective!r}", _factor(options)
    return Final(y, origin, link, None if factor == 1 else Final(y * factor, origin, link).value)


def link_of(model: Any) -> tuple[str | None, float]:
    """What turns the raw scores into predictions, and the factor on them before that."""
    objective, options = _objective(_head(model))
    return (_LINKS | _CLASSIFYING).get(objective), _factor(options)


def classifies(booster: Any) -> bool:
    return _objective(_head(booster))[0] in _CLASSIFYING


def predict(model: Any, table: Any, raw: bool) -> Any:
    """A forest's raw score is the sum of its trees, though its prediction comes from their mean."""
    y, booster = model.predict(table, raw_score=raw), getattr(model, "booster_", model)
    if raw and _head(model)["average_output"]:
        return y / (max(booster.best_iteration, 0) or booster.current_iteration())
    return y


def _head(model: Any) -> dict[str, Any]:
    return getattr(model, "booster_", model).dump_model(num_iteration=1)


def _objective(dump: dict[str, Any]) -> tuple[str, dict[str, str]]:
    objective, *words = dump.get("objective", "custom").split()
    options = dict(word.partition(":")[::2] for word in words)
    trees.check_fields(options, "sqrt sigmoid num_class", f"LightGBM's objective {objective!r}")
    return objective, options


def _factor(options: dict[str, str]) -> float:
    return float(options.get("sigmoid", 1))


def _categories(booster: Any, dump: dict[str, Any]) -> dict[int, list[Any]]:
    """The columns that had pandas categories. Any other categorical column holds its own codes."""
    lists = booster.pandas_categorical
    if not lists:
        return {}
    listed = re.search(r"\[categorical_feature: (.*)\]", booster.model_to_string(num_iteration=1))
    declared = set(map(int, re.findall(r"\d+", listed[1] if listed else "")))
    seen = [dump["feature_infos"].get(name, {}) for name in dump["feature_names"]]
    ranges = np.array(
        [[each.get("min_value", 0), each.get("max_value", 0)] for each in seen], float
    )
    for each in dump["tree_info"]:  # Codes have their thresholds halfway between two of them.
        for node in _nodes(each["tree_structure"]):
            halves = 2 * node["threshold"] if node.get("decision_type") == "<=" else 0
            if abs(halves - round(halves)) > 1e-9:
                ranges[node["split_feature"]] = np.nan
    categorical = np.array([j in declared or bool(s.get("values")) for j, s in enumerate(seen)])
    return dict(zip(category_columns(lists, ranges, categorical), lists, strict=True))


def _nodes(root: dict[str, Any]) -> list[dict[str, Any]]:
    """Level by level, so that the children of the k-th split are 2k + 1 and 2k + 2."""
    nodes = [root]
    for node in nodes:
        if "split_feature" in node:
            nodes += [node["left_child"], node["right_child"]]
    return nodes


def _tree(root: dict[str, Any], features: int, is_from_sparse: bool) -> Trees:
    nodes, other_cuts = _nodes(root), {}
    trees.check_fields(set().union(*nodes), _NODE_FIELDS, "a node of a LightGBM tree")
    feature = np.array([node.get("split_feature", LEAF) for node in nodes])
    children = 2 * np.cumsum(feature != LEAF)[:, None] + [-1, 0]
    cuts = np.zeros(len(nodes))
    for n in np.flatnonzero(feature != LEAF).tolist():
        node = nodes[n]
        kind = node["decision_type"], node["missing_type"]
        if kind[0] not in ("<=", "==") or kind[1] not in ("None", "NaN", "Zero"):
            raise ValueError(f"a LightGBM tree has a {kind} split, which is not supported")
        if kind[0] == "==":
            other_cuts[n] = _category_cuts(str(node["threshold"]))
            children[n] = children[n, ::-1]
            continue
        is_zeroed = node["threshold"] == -_ZERO and not is_from_sparse  # before it is compared
        cuts[n] = _BELOW_ZERO if is_zeroed else node["threshold"]
        if kind[1] == "Zero":
            child = int(not node["default_left"])
            other_cuts[n] = trees.with_exception(cuts[[n]], _BELOW_ZERO, _ZERO, child)
    values = [node.get("leaf_const", node.get("leaf_value", 0)) for node in nodes]
    plain = trees.tree(features, feature, cuts, children, values, other_cuts)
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
