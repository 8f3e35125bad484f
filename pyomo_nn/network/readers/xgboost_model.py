"""An XGBoost model: a Booster, or one of its scikit-learn estimators."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import xgboost
from scipy import sparse

from pyomo_nn._arrays import Floats
from pyomo_nn.network.readers import trees
from pyomo_nn.network.readers.activations import rectify
from pyomo_nn.network.readers.features import is_sparse
from pyomo_nn.network.readers.final import Final
from pyomo_nn.network.readers.inputs import Inputs
from pyomo_nn.network.tracing.smooth import through
from pyomo_nn.network.tracing.tensor import Value, concatenate
from pyomo_nn.network.trees.ensemble import LEAF, Trees, total

# What `predict` makes of the margin, for each objective of a regressor that changes it.
_LINKS = dict.fromkeys(["count:poisson", "reg:gamma", "reg:tweedie"], "exp")
_LINKS |= {"survival:cox": "exp", "survival:aft": "exp", "reg:logistic": "sigmoid"}
_CLASSIFYING = {"binary:logistic": "sigmoid", "binary:hinge": "step"}
_CLASSIFYING |= {"multi:softprob": "softmax", "multi:softmax": "argmax"}
_WITHOUT_LINK = ["reg:squarederror", "reg:linear", "reg:squaredlogerror", "reg:pseudohubererror"]
_WITHOUT_LINK += ["reg:absoluteerror", "reg:quantileerror", "reg:expectileerror"]
_WITHOUT_LINK += ["binary:logitraw", "rank:map", "rank:ndcg", "rank:pairwise"]
_EXPECTILE_GAP = 1e-6  # XGBoost keeps expectiles at least this far apart

_BOOSTER_FIELDS = "name model gbtree weight_drop"
_MODEL_FIELDS = """gbtree_model_param iteration_indptr tree_info trees cats weight_drop weights
    boosted_rounds"""
_TREE_FIELDS = """id tree_param parents left_children right_children split_indices split_conditions
    split_type default_left categories categories_nodes categories_segments categories_sizes
    base_weights leaf_weights loss_changes sum_hessian"""
# The types of categories that are integers, by XGBoost's numbers for them.
_INTEGERS = dict(enumerate(["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=9))


def columns(model: Any) -> tuple[int, list[str]]:
    """The number of features, and their names if they have any."""
    booster = _booster(model)
    return booster.num_features(), list(booster.feature_names or ())


def apply(model: Any, x: Value, inputs: Inputs) -> Value | Final:
    """A classifier gives its margins."""
    learner = json.loads(_booster(model).save_raw("json"))["learner"]
    y, objective = (
        _margins(model, learner["gradient_booster"], x, inputs),
        learner["objective"]["name"],
    )
    is_bare = isinstance(model, xgboost.Booster)
    if isinstance(model, xgboost.XGBClassifier) or (is_bare and objective in _CLASSIFYING):
        return y
    of = f"of XGBoost's objective {objective!r}"
    if y.size > 1 and objective == "reg:expectileerror":
        return Final(y, f"the running sum {of}", "running sum", lambda: _expectiles(y))
    if y.size > 1 and objective == "reg:quantileerror" and _sorts(_booster(model), y.size):
        return Final(y, f"the sorting {of}", "sorting", lambda: _ascending(y))
    link = (_LINKS | _CLASSIFYING).get(objective, "unknown link")
    return y if objective in _WITHOUT_LINK else Final(y, f"the {link} {of}", link)


def link_of(model: Any) -> tuple[str | None, float]:
    """What turns the margins into probabilities or other predictions, and the factor on them."""
    link = (_LINKS | _CLASSIFYING).get(_objective(model))
    return "softmax" if link == "argmax" and hasattr(model, "predict_proba") else link, 1.0


def classifies(booster: Any) -> bool:
    return _objective(booster) in _CLASSIFYING


def predict(model: Any, table: Any, raw: bool) -> Any:
    if isinstance(model, xgboost.Booster):
        table = xgboost.DMatrix(table, enable_categorical=True, nthread=1)
    return model.predict(table, output_margin=raw, validate_features=False)


def _margins(model: Any, stored: dict[str, Any], x: Value, inputs: Inputs) -> Value:
    forest = stored.get("gbtree", stored)["model"]
    trees.check_fields(stored, _BOOSTER_FIELDS, "the XGBoost model")
    trees.check_fields(forest, _MODEL_FIELDS, "the XGBoost model")
    missing = getattr(model, "missing", None)
    missing = np.nan if missing is None else float(np.float32(missing))
    booster, is_linear = _booster(model), stored["name"] == "gblinear"
    # An estimator predicts up to its best iteration, and a Booster with all of them.
    best = None if model is booster or is_linear else booster.attr("best_iteration")
    rounds = 0 if best is None else int(best) + 1
    # Whether `base_score` is stored before or after the link depends on objective and version.
    zeros = sparse.csr_matrix((1, x.size)) if is_sparse(x) else np.zeros((1, x.size))
    at_zero = booster.predict(
        xgboost.DMatrix(zeros, missing=missing, nthread=1),
        output_margin=True,
        validate_features=False,
        iteration_range=(0, rounds),
    ).ravel()
    if is_linear:
        if not np.isnan(missing) and missing != 0:
            raise ValueError(f"XGBoost's gblinear jumps where an input is missing={missing:g}")
        inputs.float32_steps += x.size
        return x @ _single(forest["weights"]).reshape(x.size + 1, -1)[:-1] + at_zero

    # The ranges of values that count as missing. So does a zero that a sparse matrix leaves out.
    absent = [trees.around([missing], single=True)] if np.isfinite(missing) else []
    absent += [trees.around([0.0], single=False)] if is_sparse(x) else []
    count = len(forest["trees"])
    weights = _single(stored.get("weight_drop") or forest.get("weight_drop") or [1] * count)
    used = count * rounds // booster.num_boosted_rounds() if rounds else count
    parts = [
        _tree(each, weight, x.size, absent).writing(first, len(at_zero))
        for each, weight, first in zip(
            forest["trees"][:used], weights, forest["tree_info"], strict=False
        )
    ]
    if not parts:
        raise ValueError("the model has no trees")
    whole = total(parts)
    inputs.float32_steps += 2 * used // len(at_zero) + 1
    y = trees.add_up([whole], trees.coded(x, _categories(forest), inputs, typed=True))
    return y + (at_zero - whole.forward(np.zeros((1, x.size)))[0])


def _sorts(booster: Any, size: int) -> bool:
    """Whether this version sorts quantiles, as it shows for margins that descend steeply."""
    margins = -1e30 * np.arange(size)[None]
    row = xgboost.DMatrix(np.zeros((1, booster.num_features())), base_margin=margins, nthread=1)
    first, *_, last = booster.predict(row, validate_features=False).ravel()
    return bool(first < last)


def _ascending(y: Value) -> Value:
    """Sorted, by swapping the even and the odd pairs of neighbours in turn."""
    for turn in range(y.size):
        if len(left := np.arange(turn % 2, y.size - 1, 2)):
            swap = np.eye(y.size)[left + 1] - np.eye(y.size)[left]
            y = y + rectify(y[left] - y[left + 1]) @ swap
    return y


def _expectiles(y: Value) -> Value:
    """Each margin after the first sets the gap to the next expectile."""
    gaps = through("softplus", y[1:]) + _EXPECTILE_GAP
    return concatenate([y[:1], gaps], axis=0) @ np.tri(y.size).T


def _objective(model: Any) -> str:
    return json.loads(_booster(model).save_config())["learner"]["objective"]["name"]


def _booster(model: Any) -> Any:
    return model if isinstance(model, xgboost.Booster) else model.get_booster()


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
        elif values:
            values = list(np.array(values).astype(_INTEGERS.get(column.get("type"), "i8")))
        if values:
            found[j] = values
    return found


def _tree(stored: dict[str, Any], weight: float, features: int, absent: list[Floats]) -> Trees:
    trees.check_fields(stored, _TREE_FIELDS, "an XGBoost tree")
    if not set(stored.get("split_type", ())) <= {0, 1}:
        raise ValueError("an XGBoost tree has a split_type that is not supported")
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
    for start, end in absent:
        for n in np.flatnonzero(~leaves).tolist():
            own, child = other_cuts.get(n, cuts[[n]]), int(not stored["default_left"][n])
            other_cuts[n] = trees.with_exception(own, start, end, child)
    feature = np.where(leaves, LEAF, stored["split_indices"])
    return trees.tree(features, feature, cuts, children, weight * values, other_cuts, strict=True)


def _single(numbers: list[float]) -> Floats:
    """The file has just enough digits to tell each float32."""
    return np.array(numbers, dtype=np.float32).astype(float)
