"""scikit-learn's trees, forests and histogram gradient boosting."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from sklearn.ensemble._iforest import _average_path_length as average_path

from pyomo_nn._arrays import Floats
from pyomo_nn.network.readers import trees
from pyomo_nn.network.readers.final import Final
from pyomo_nn.network.readers.inputs import Inputs
from pyomo_nn.network.readers.sklearn_linear import linked
from pyomo_nn.network.tracing.smooth import through
from pyomo_nn.network.tracing.tensor import Value
from pyomo_nn.network.trees.ensemble import LEAF, Trees


def single_tree(estimator: Any, values: Floats | None = None) -> Trees:
    """A classifier gives the share of each class, for one target after another."""
    tree = estimator.tree_
    values = tree.value[:, :, 0] if values is None else values
    if hasattr(estimator, "classes_"):
        counts = [tree.value[:, k, :classes] for k, classes in enumerate(tree.n_classes)]
        values = np.hstack([each / each.sum(axis=1, keepdims=True) for each in counts])
    children = np.column_stack([tree.children_left, tree.children_right])
    cuts = trees.at_most(tree.threshold, single=True)
    return trees.tree(tree.n_features, tree.feature, cuts, children, values)


def forest(model: Any, x: Value, inputs: Inputs) -> Value:
    members = getattr(model, "estimators_", [model])
    return trees.add_up(list(map(single_tree, members)), x) / len(members)


def isolation_forest(model: Any, x: Value, inputs: Inputs) -> Final:
    """Its `decision_function`. The score before the exp has the same sign, and is linear."""
    parts = []
    for each, columns in zip(model.estimators_, model.estimators_features_, strict=True):
        depths = each.tree_.compute_node_depths() - 1 + average_path(each.tree_.n_node_samples)
        part = single_tree(each, depths)
        parts.append(part.reading(columns, x.size) if len(columns) < x.size else part)
    usual = len(parts) * average_path([model.max_samples_])[0]
    z = trees.add_up(parts, x) * (np.log(2) / usual) + np.log(-model.offset_)
    origin = "the exp that ends IsolationForest"
    return Final(z, origin, "exp", lambda: (through("exp", -z) - 1) * model.offset_)


def stages(model: Any, x: Value) -> Value:
    """What gradient boosting adds to its first guess."""
    size = model.estimators_.shape[1]
    parts = [
        single_tree(each).writing(k, size) for (_, k), each in np.ndenumerate(model.estimators_)
    ]
    return trees.add_up(parts, x) * model.learning_rate


def histogram_boosting(model: Any, x: Value, inputs: Inputs) -> Value | Final:
    order, categories = np.arange(x.size), {}
    if model.is_categorical_ is not None:  # Its own encoder puts those columns first.
        order = np.argsort(~model.is_categorical_, kind="stable")
        lists = model._preprocessor.named_transformers_["encoder"].categories_
        categories = {
            int(j): [name for name in names if name == name]  # without NaN
            for j, names in zip(order, lists, strict=False)
        }
    # Numbers that an earlier step has computed cannot become inputs, and are compared as they are.
    encoded = {
        j: names
        for j, names in categories.items()
        if x is inputs.tensors[0] or not all(isinstance(name, Real) for name in names)
    }
    values = {j: np.arange(len(c)) if j in encoded else np.array(c) for j, c in categories.items()}
    size = model.n_trees_per_iteration_
    parts = [
        _histogram_tree(predictor, order, values).writing(k, size)
        for iteration in model._predictors
        for k, predictor in enumerate(iteration)
    ]
    y = trees.add_up(parts, trees.coded(x, encoded, inputs, typed=False))
    y = y + model._baseline_prediction.ravel()
    return y if hasattr(model, "classes_") else linked(y, model, model._loss)


def _histogram_tree(predictor: Any, order: Any, categories: dict[int, Any]) -> Trees:
    nodes = predictor.nodes
    feature = np.where(nodes["is_leaf"], LEAF, order[nodes["feature_idx"]])
    children, other_cuts = np.column_stack([nodes["left"], nodes["right"]]), {}
    for n in np.flatnonzero(nodes["is_categorical"] & (feature != LEAF)).tolist():
        values, bits = (
            categories[feature[n]],
            predictor.raw_left_cat_bitsets[nodes["bitset_idx"][n]],
        )
        codes = np.arange(len(values))
        left = (bits[codes // 32] >> codes % 32) & 1
        # An unknown category goes the way of a missing value.
        other_cuts[n] = trees.around(values[left != nodes["missing_go_to_left"][n]], single=False)
        if not nodes["missing_go_to_left"][n]:
            children[n] = children[n, ::-1]
    return trees.tree(
        len(order), feature, nodes["num_threshold"], children, nodes["value"], other_cuts
    )
