"""The tree ensembles of ai.onnx.ml."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.network.readers import trees
from pyomo_nn.network.readers.activations import maximum, minimum
from pyomo_nn.network.readers.final import Final
from pyomo_nn.network.tracing import limits
from pyomo_nn.network.tracing.tensor import Value, concatenate
from pyomo_nn.network.trees.ensemble import LEAF, Trees

# In the order in which TreeEnsemble numbers them.
_MODES = [f"BRANCH_{mode}" for mode in ("LEQ", "LT", "GTE", "GT", "EQ", "NEQ", "MEMBER")]
_AGGREGATES = ["AVERAGE", "SUM", "MIN", "MAX"]
_TRANSFORMS = ["NONE", "SOFTMAX", "LOGISTIC", "SOFTMAX_ZERO", "PROBIT"]
# A scaler before the trees rounds its input, a difference and a product to float32.
_ROUNDING = 3 * 2.0**-24


class _Split(NamedTuple):
    feature: int
    mode: str
    value: Any  # a threshold, or a list of members
    if_true: Any
    if_false: Any


class _Forest(NamedTuple):
    """Nodes go by any key. One that is no split is a leaf, with (target, weight) pairs."""

    roots: Sequence[Any]
    splits: dict[Any, _Split]
    weights: dict[Any, list[tuple[int, float]]]
    single: bool  # whether it compares in float32

    def at(self, x: Value, size: int, aggregate: str = "SUM") -> Value:
        """The scores, with a row for each row of `x`."""
        if aggregate not in _AGGREGATES:
            raise ValueError(f"unknown aggregate_function {aggregate!r}")
        limits.check_size([len(self.splits) + len(self.weights), size], "the table of leaves")
        rows, seen = x.reshape(-1, x.shape[-1]), set[Any]()
        parts = [self._tree(root, rows.shape[1], size, seen) for root in self.roots]
        if len(seen) < len(self.splits):
            raise ValueError("the nodes do not form a tree")
        scores = [self._aggregated(parts, rows[k], aggregate) for k in range(rows.shape[0])]
        return concatenate(scores, axis=0).reshape(-1, size)

    def _aggregated(self, parts: list[Trees], x: Value, aggregate: str) -> Value:
        rounding = _ROUNDING * self.single
        if aggregate in ("SUM", "AVERAGE"):
            return trees.add_up(parts, x, rounding) / (1 if aggregate == "SUM" else len(parts))
        if any(len({i for i, _ in pairs}) < parts[0].size for pairs in self.weights.values()):
            raise ValueError(f"{aggregate} is read only if each leaf has a weight for each target")
        each = [trees.add_up([part], x, rounding) for part in parts]
        return maximum(*each) if aggregate == "MAX" else minimum(*each)

    def _tree(self, root: Any, features: int, size: int, seen: set[Any]) -> Trees:
        keys, feature, children, cuts = [root], [], [], {}
        for n, key in enumerate(keys):
            split = self.splits.get(key)
            feature.append(LEAF if split is None else split.feature)
            children.append([len(keys), len(keys) + 1])
            if split is not None:
                if key in seen or split.feature < 0:
                    raise ValueError("the nodes do not form a tree")
                seen.add(key)
                split = self._with_later_members(split, seen)
                cuts[n], true_first = self._cuts(split)
                keys += [split.if_true, split.if_false][:: 1 if true_first else -1]
        values = np.zeros((len(keys), size))
        for n, key in enumerate(keys):
            for target, weight in self.weights.get(key, ()):
                values[n, target] += weight
        modes = [self.splits[key].mode if key in self.splits else "LEAF" for key in keys]
        strict = np.isin(modes, ["BRANCH_LT", "BRANCH_GTE"])
        return trees.tree(features, feature, np.zeros(len(keys)), children, values, cuts, strict)

    def _with_later_members(self, split: _Split, seen: set[Any]) -> _Split:
        """LightGBM's exporter writes a set as a chain of equalities that share their true child."""
        while (
            (later := self.splits.get(split.if_false)) is not None
            and split.if_false not in seen
            and split.mode == later.mode == "BRANCH_EQ"
            and (split.feature, split.if_true) == (later.feature, later.if_true)
        ):
            seen.add(split.if_false)
            split = later._replace(value=np.append(split.value, later.value))
        return split

    def _cuts(self, split: _Split) -> tuple[Floats, bool]:
        """The cuts, and whether the condition holds below them all."""
        if split.mode not in _MODES:
            raise ValueError(f"unknown mode {split.mode!r}")
        mode = split.mode.removeprefix("BRANCH_")
        cut = {"LEQ": trees.at_most, "GT": trees.at_most, "LT": trees.below, "GTE": trees.below}
        cuts = cut.get(mode, trees.around)(np.atleast_1d(split.value), self.single)
        return cuts, mode in ("LEQ", "LT", "NEQ")


def tree_ensemble(x: Value, **a: Any) -> Value | Final:
    members = np.asarray(a.get("membership_values", []), dtype=float)
    sets = (part[~np.isnan(part)] for part in np.split(members, np.flatnonzero(np.isnan(members))))
    splits = {}
    for n, mode in enumerate(_MODES[k] for k in a["nodes_modes"]):
        value = next(sets, members[:0]) if mode == "BRANCH_MEMBER" else a["nodes_splits"][n]
        ends = ((a[f"nodes_{s}leafs"][n], a[f"nodes_{s}nodeids"][n]) for s in ("true", "false"))
        splits[0, n] = _Split(a["nodes_featureids"][n], mode, value, *ends)
    pairs = zip(a["leaf_targetids"], a["leaf_weights"].tolist(), strict=True)
    weights = {(1, n): [pair] for n, pair in enumerate(pairs)}
    roots = [(0, n) for n in a["tree_roots"]]
    _check_links(roots, splits, {*splits, *weights})
    forest = _Forest(roots, splits, weights, a["nodes_splits"].dtype != np.float64)
    size = a.get("n_targets", max(a["leaf_targetids"]) + 1)
    y = forest.at(x, size, _AGGREGATES[a.get("aggregate_function", 1)])
    return _transformed(y, "TreeEnsemble", _TRANSFORMS[a.get("post_transform", 0)])


def regressor(x: Value, **a: Any) -> Value | Final:
    size = a.get("n_targets", max(a["target_ids"]) + 1)
    y = _listed(a, "target").at(x, size, a.get("aggregate_function", "SUM")) + _base(a)
    return _transformed(y, "TreeEnsembleRegressor", a.get("post_transform", "NONE"))


def classifier(x: Value, **a: Any) -> list[Final]:
    """The label, and a score for each class. Both end the network."""
    size = len(a.get("classlabels_int64s") or a["classlabels_strings"])
    forest, transform = _listed(a, "class"), a.get("post_transform", "NONE")
    is_share = transform == "NONE" and _numbers(a, "class_weights").min() >= 0
    if size == 2 and len(set(a["class_ids"])) == 1:  # The trees score only the second class.
        only = a["class_ids"][0]
        score = forest.at(x, 2)[:, only : only + 1] + _base(a)[-1]
        y = concatenate([float(is_share) - score, score], axis=1)
    else:
        y = forest.at(x, size) + _base(a)
    origin = "the last step of TreeEnsembleClassifier"
    return [
        Final(y, origin, "label"),
        Final(y, origin, "shares" if is_share else _KINDS[transform]),
    ]


def _listed(a: dict[str, Any], prefix: str) -> _Forest:
    """The older operators list the nodes of all trees, and then the leaves' weights."""
    keys = list(zip(a["nodes_treeids"], a["nodes_nodeids"], strict=True))
    values, splits = _numbers(a, "nodes_values"), {}
    for n, (key, mode) in enumerate(zip(keys, a["nodes_modes"], strict=True)):
        if mode != "LEAF":
            ends = ((key[0], a[f"nodes_{side}nodeids"][n]) for side in ("true", "false"))
            splits[key] = _Split(a["nodes_featureids"][n], mode, values[n], *ends)
    weights = defaultdict(list)
    columns = (a[f"{prefix}_{name}"] for name in ("treeids", "nodeids", "ids"))
    for t, n, target, weight in zip(*columns, _numbers(a, f"{prefix}_weights"), strict=True):
        weights[t, n].append((target, weight))
    children = {key for split in splits.values() for key in (split.if_true, split.if_false)}
    roots = [key for key in keys if key not in children]
    if len(roots) != len(set(a["nodes_treeids"])):
        raise ValueError("the nodes do not form a tree")
    _check_links(roots, splits, set(keys))
    return _Forest(roots, splits, weights, values.dtype != np.float64)


def _check_links(roots: list[Any], splits: dict[Any, _Split], nodes: set[Any]) -> None:
    children = (key for split in splits.values() for key in (split.if_true, split.if_false))
    if not nodes.issuperset([*roots, *children]):
        raise ValueError("a tree leads to a node that is not listed")


def _numbers(a: dict[str, Any], name: str) -> Any:
    return a.get(f"{name}_as_tensor", np.array(a.get(name, []), dtype=np.float32))


def _base(a: dict[str, Any]) -> Floats:
    values = _numbers(a, "base_values").astype(float).ravel()
    return values if len(values) else np.zeros(1)


def _transformed(y: Value, operator: str, transform: str) -> Value | Final:
    return (
        y if transform == "NONE" else Final(y, f"the {transform} of {operator}", _KINDS[transform])
    )


_KINDS = {"NONE": "scores", "LOGISTIC": "sigmoid", "SOFTMAX": "softmax"}
_KINDS |= {"SOFTMAX_ZERO": "softmax_zero", "PROBIT": "probit"}

TREE_OPERATORS: dict[str, Callable[..., Any]] = {
    "ai.onnx.ml.TreeEnsemble": tree_ensemble,
    "ai.onnx.ml.TreeEnsembleClassifier": classifier,
    "ai.onnx.ml.TreeEnsembleRegressor": regressor,
}
