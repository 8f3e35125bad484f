"""An XGBoost model: a Booster, or one of its scikit-learn estimators."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import xgboost

from pyomo_nn._arrays import Floats
from pyomo_nn.network.readers import trees
from pyomo_nn.network.readers.final import Final
from pyomo_nn.network.readers.inputs import Inputs
from pyomo_nn.network.tracing.tensor import Value
from pyomo_nn.network.trees.ensemble import LEAF, Trees, total

# What `predict` makes of the margin, for each objective of a regressor that changes it.
_LINKS = dict.fromkeys(["count:poisson", "reg:gamma", "reg:tweedie"], "exp")
_LINKS |= {"survival:cox": "exp", "survival:aft": "exp", "reg:logistic": "sigmoid"}
_CLASSIFYING = {"binary:logistic": "sigmoid", "binary:hinge": "step"}
_CLASSIFYING |= {"multi:softprob": "softmax", "multi:softmax": "argmax"}


def xgboost_columns(model: Any) -> tuple[int, list[str]]:
    """The number of features, and their names if they have any."""
    booster = _booster(model)
    return booster.num_features(), list(booster.feature_names or ())


def apply_xgboost(model: Any, x: Value, inputs: Inputs) -> Value | Final:
    """A classifier gives its margins."""
    booster = _booster(model)
    learner = json.loads(booster.save_raw("json"))["learner"]
    missing = getattr(model, "missing", None)
    missing = np.nan if missing is None else float(np.float32(missing))
    # Whether `base_score` is stored before or after the link depends on objective and version.
    zeros = xgboost.DMatrix(np.zeros((1, x.size)), missing=missing, nthread=1)
    at_zero = booster.predict(zeros, output_margin=True, validate_features=False).ravel()

    stored = learner["gradient_booster"]
    if stored["name"] == "gblinear":
        if not np.isnan(missing) and missing != 0:
            raise ValueError(f"XGBoost's gblinear jumps where an input is missing={missing:g}")
        y = x @ _single(stored["model"]["weights"]).reshape(x.size + 1, -1)[:-1] + at_zero
    else:
        forest = stored.get("gbtree", stored)["model"]
        weights = _single(stored.get("weight_drop", [1] * len(forest["trees"])))
        parts = [
            _tree(each, weight, x.size, missing).writing(first, len(at_zero))
            for each, weight, first in zip(
                forest["trees"], weights, forest["tree_info"], strict=True
            )
        ]
        y = trees.add_up(parts, trees.coded(x, _categories(forest), inputs))
        y = y + (at_zero - total(parts).forward(np.zeros((1, x.size)))[0])

    objective = learner["objective"]["name"]
    links = _LINKS | _CLASSIFYING if isinstance(model, xgboost.XGBRegressor) else _LINKS
    if objective not in links or isinstance(model, xgboost.XGBClassifier):
        return y
    return Final(
        y, f"the {links[objective]} of XGBoost's objective {objective!r}", links[objective]
    )


def xgboost_link(model: Any) -> str | None:
    """What turns the margins into probabilities or other predictions."""
    objective = json.loads(_booster(model).save_config())["learner"]["objective"]["name"]
    link = (_LINKS | _CLASSIFYING).get(objective)
    return "softmax" if link == "argmax" and hasattr(model, "predict_proba") else link


def _booster(model: Any) -> Any:
    """An estimator predicts up to its best iteration, and a Booster with all of them."""
    if isinstance(model, xgboost.Booster):
        return model
    booster = model.get_booster()
    best = booster.attr("best_iteration")
    return booster if best is None or model.booster == "gblinear" else booster[: int(best) + 1]


def _categories(forest: dict[str, Any]) -> dict[int, list[Any]]:
    """The categories of data frames, which XGBoost stores from version 3.1 on."""
    found = {}
    for j, column in enumerate(forest.get("cats", {}).get("enc", ())):
        values, ends = column["values"], column.get("offsets")
        if ends:
            text = np.array(values).astype(np.uint8).tobytes()
            if not text.isascii():
                raise ValueError(
                    f"XGBoost garbles category names that are not ASCII, as in column {j}; "
                    "rename them, or put an encoder before the model"
                )
            values = [text[ends[k] : ends[k + 1]].decode() for k in range(len(ends) - 1)]
        if values:
            found[j] = values
    return found


def _tree(stored: dict[str, Any], weight: float, features: int, missing: float) -> Trees:
    children = np.column_stack([stored["left_children"], stored["right_children"]])
    leaves, conditions = children[:, 0] < 0, _single(stored["split_conditions"])
    size = int(stored["tree_param"]["size_leaf_vector"])
    if size <= 1:
        values = conditions
    elif "leaf_weights" in stored:  # A leaf has its row in place of a right child.
        values = _single(stored["leaf_weights"]).reshape(-1, size)[children[:, 1] * leaves]
    else:
        values = _single(stored["base_weights"])

    cuts, other_cuts = trees.below(conditions, single=True), {}
    spans = (stored[f"categories_{key}"] for key in ("nodes", "segments", "sizes"))
    for n, start, count in zip(*spans, strict=True):
        other_cuts[n] = trees.around_codes(stored["categories"][start : start + count], single=True)
    if np.isfinite(missing):
        start, end = trees.around([missing], single=True)
        for n in np.flatnonzero(~leaves).tolist():
            own, child = other_cuts.get(n, cuts[[n]]), int(not stored["default_left"][n])
            other_cuts[n] = trees.with_exception(own, start, end, child)
    feature = np.where(leaves, LEAF, stored["split_indices"])
    return trees.tree(features, feature, cuts, children, weight * values, other_cuts, strict=True)


def _single(numbers: list[float]) -> Floats:
    """The file has just enough digits to tell each float32."""
    return np.array(numbers, dtype=np.float32).astype(float)
