"""A scikit-learn model, with the scalers and encoders around it."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from pyomo_nn._arrays import Floats
from pyomo_nn.network.graph import Network
from pyomo_nn.network.readers import sklearn_centres, sklearn_features, sklearn_kernels
from pyomo_nn.network.readers import sklearn_linear as linear
from pyomo_nn.network.readers.activations import rectify
from pyomo_nn.network.readers.boosters import read_table_model
from pyomo_nn.network.readers.features import (
    Features,
    as_features,
    is_sparse,
    joined,
    scaled,
    weighted,
)
from pyomo_nn.network.readers.final import Final, plain
from pyomo_nn.network.readers.inputs import Inputs
from pyomo_nn.network.readers.predictions import ask
from pyomo_nn.network.readers.registered import columns_of
from pyomo_nn.network.readers.registry import (
    Request,
    Unsupported,
    apply_step,
    unknown_step,
)
from pyomo_nn.network.readers.sklearn_ensembles import ENSEMBLES
from pyomo_nn.network.readers.sklearn_opaque import opaque
from pyomo_nn.network.readers.sklearn_trees import forest, histogram_boosting, isolation_forest
from pyomo_nn.network.tracing.smooth import through
from pyomo_nn.network.tracing.tensor import Value


def read(estimator: Any, request: Request) -> Network:
    """A classifier ends at its logits, unless the ending is "probabilities"."""
    if not _name(estimator):
        raise unknown_step(estimator)
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        raise ValueError(f"the {type(estimator).__name__} is not fitted") from None
    return read_table_model(estimator, *columns_of(_first_step(estimator), request), request)


def _first_step(estimator: Any) -> Any:
    """The step that was fitted on the user's own columns."""
    if hasattr(estimator, "steps"):
        return _first_step(next(step for _, step in estimator.steps if not _is_skipped(step)))
    for wrapped in ("best_estimator_", "regressor_"):
        if hasattr(estimator, wrapped):
            return _first_step(getattr(estimator, wrapped))
    if _name(estimator) in ("StackingRegressor", "VotingRegressor"):
        # LightGBM changes the columns' names, and the other members insist on the true ones.
        members = [
            _first_step(each) for each in estimator.estimators_ if hasattr(each, "n_features_in_")
        ]
        members.sort(key=lambda each: type(each).__module__.startswith("lightgbm"))
        return members[0] if members else estimator
    if _name(estimator) and not hasattr(estimator, "n_features_in_"):
        raise _unsupported(estimator)
    return estimator


def apply(step: Any, x: Value, inputs: Inputs) -> Value | Final:
    """What `step` predicts from the feature vector `x`, or else makes of it."""
    if _is_skipped(step):
        return x
    inputs.note_precision(step)
    if _name(step) in _SCALERS:
        return _scaler(step, x)
    if _name(step) in _STEPS:
        return _STEPS[_name(step)](step, x, inputs)
    if _name(step) in ENSEMBLES:
        return ENSEMBLES[_name(step)](step, x, lambda inner, v: apply_step(inner, v, inputs))
    if type(step).__module__.startswith("sklearn.linear_model.") and hasattr(step, "coef_"):
        return linear.linear_model(step, x, inputs)
    if _name(step) and hasattr(step, "get_support"):
        kept = x[step.get_support()]
        return apply_step(step.estimator_, kept, inputs) if hasattr(step, "predict") else kept
    raise _unsupported(step)


def _transform(step: Any, x: Value, inputs: Inputs) -> Value:
    """What `step` passes on. Some estimators can both transform and predict."""
    if _is_skipped(step):
        return x
    if _name(step) == "Pipeline":
        for _, inner in step.steps:
            x = _transform(inner, x, inputs)
        return x
    if _name(step) and hasattr(step, "get_support"):
        return x[step.get_support()]
    if _name(step) in _PROJECTING_MODELS:
        return linear.projection(step, x, inputs)
    if hasattr(step, "predict"):
        return opaque(
            step, x, Unsupported(f"{type(step).__name__} is not supported as a transformer")
        )
    try:
        return plain(apply_step(step, x, inputs))
    except Unsupported as refusal:
        return opaque(step, x, refusal)


def _scaler(scaler: Any, x: Value) -> Value:
    form = sparse.csr_matrix if is_sparse(x) else np.asarray  # which are rounded differently
    limits = getattr(scaler, "feature_range", (-1, 1)) if getattr(scaler, "clip", False) else ()
    scale, shift = _SCALERS[_name(scaler)](scaler)
    return scaled(x, scale, shift, lambda rows: ask(scaler.transform, form(rows)), limits)


def _perceptron(mlp: Any, x: Value, inputs: Inputs) -> Value | Final:
    *hidden, (weight, bias) = zip(mlp.coefs_, mlp.intercepts_, strict=True)
    for hidden_weight, hidden_bias in hidden:
        x = _ACTIVATIONS[mlp.activation](x @ hidden_weight + hidden_bias)
    y = x @ weight + bias
    return Final(y, "the exp of loss='poisson'", "exp") if mlp.out_activation_ == "exp" else y


def _pipeline(pipeline: Any, x: Value, inputs: Inputs) -> Value | Final:
    for _, step in pipeline.steps[:-1]:
        x = _transform(step, x, inputs)
    last = pipeline.steps[-1][1]
    return x if _is_skipped(last) else apply_step(last, x, inputs)


def _union(union: Any, x: Value, inputs: Inputs) -> Value:
    weights = union.transformer_weights or {}
    steps = [(name, step) for name, step in union.transformer_list if step != "drop"]
    return joined([weighted(_transform(s, x, inputs), weights.get(name)) for name, s in steps])


def _column_transformer(transformer: Any, x: Value, inputs: Inputs) -> Value:
    parts = []
    for name, step, _ in transformer.transformers_:
        # Columns may be given by name, mask, slice or function; this has them all as indices.
        columns = np.array(transformer._transformer_to_input_indices[name], dtype=np.intp)
        if step == "drop":
            inputs.dropped.update(as_features(x[columns])._weight.indices.tolist())
        elif len(columns):
            weight = (transformer.transformer_weights or {}).get(name)
            parts.append(weighted(_transform(step, x[columns], inputs), weight))
    return joined(parts, transformer.sparse_output_)


def _encoder(encoder: Any, x: Value, inputs: Inputs) -> Value:
    """Ask the encoder for each category's code: that covers `drop` and infrequent categories."""
    baseline = np.array([[names[0] for names in encoder.categories_]], dtype=object)
    codes = ask(encoder.transform, baseline)[0]
    y: Value = np.zeros(len(codes))
    for feature, names in enumerate(encoder.categories_):
        rows = baseline.repeat(len(names), axis=0)
        rows[:, feature] = names
        table = ask(encoder.transform, rows)
        own = (table != table[0]).any(axis=0)
        y = y + inputs.indicators(x[feature], names) @ (table * own)
        codes[own] = 0
    return Features(y + codes, getattr(encoder, "sparse_output", False))


def _imputer(imputer: Any, x: Value, inputs: Inputs) -> Value:
    """No input of an optimization model is missing, so there is nothing to fill in."""
    marker = imputer.missing_values
    marks_a_number = isinstance(marker, Real) and not math.isnan(marker)
    if marks_a_number or len(imputer.get_feature_names_out()) != x.size or imputer.add_indicator:
        raise Unsupported("a SimpleImputer may only fill in NaN, and must keep its columns")
    return x


def _principal_components(pca: Any, x: Value, inputs: Inputs) -> Value:
    y, deviation = x @ pca.components_.T, np.sqrt(pca.explained_variance_)
    y = y / np.maximum(deviation, np.finfo(deviation.dtype).eps) if pca.whiten else y
    return y + ask(pca.transform, np.zeros((1, x.size)))[0]  # which it may round to float32


def _transformed_target(regressor: Any, x: Value, inputs: Inputs) -> Value | Final:
    return _unscale(regressor.transformer_, plain(apply_step(regressor.regressor_, x, inputs)))


def _unscale(step: Any, y: Value) -> Value | Final:
    if _is_skipped(step):
        return y
    if _name(step) == "Pipeline":
        result: Value | Final = y
        for _, inner in reversed(step.steps):
            result = _unscale(inner, plain(result))
        return result
    if _name(step) == "FunctionTransformer" and step.inverse_func in (np.exp, np.expm1):
        less = float(step.inverse_func is np.expm1)
        return Final(y, "the exp of the target", "exp", lambda: through("exp", y) - less)
    if _name(step) not in _SCALERS:
        raise _unsupported(step)
    scale, shift = _SCALERS[_name(step)](step)
    return (y - shift) / scale


def _standardizing(center: Any, spread: Any) -> tuple[Floats, Floats]:
    """(x - center) / spread as a scale and a shift. None leaves that step out."""
    scale = 1 / np.asarray(1.0 if spread is None else spread, dtype=float)
    return scale, -scale * (0.0 if center is None else center)


def _is_skipped(step: Any) -> bool:
    if _name(step) == "FunctionTransformer":
        return step.func is None and step.inverse_func is None
    return step is None or step == "passthrough"


def _name(step: Any) -> str:
    """The class's name, if it is scikit-learn's own: a subclass may compute something else."""
    return type(step).__name__ if type(step).__module__.startswith("sklearn.") else ""


def _unsupported(step: Any) -> Unsupported:
    if not (name := _name(step)):
        return unknown_step(step)
    reason = _REASONS.get(name, "is not among the scikit-learn models that are supported")
    return Unsupported(f"{name} {reason}")


_ACTIVATIONS: dict[str, Callable[[Value], Value]] = {
    "identity": lambda x: x,
    "logistic": lambda x: through("sigmoid", x),
    "relu": rectify,
    "tanh": lambda x: through("tanh", x),
}

_REASONS = {
    "AdaBoostRegressor": "takes a weighted median, which is not supported",
    "FunctionTransformer": "runs a Python function, which cannot be read",
    "GaussianProcessRegressor": "is not fitted",  # It passes for fitted, as it has a prior.
    "PowerTransformer": "raises inputs to powers, which is not supported",
}

# Each gives the scale and shift of x · scale + shift.
_SCALERS: dict[str, Callable[[Any], tuple[Floats, Floats]]] = {
    "MaxAbsScaler": lambda s: _standardizing(None, s.scale_),
    "MinMaxScaler": lambda s: (s.scale_, s.min_),
    "RobustScaler": lambda s: _standardizing(s.center_, s.scale_),
    "StandardScaler": lambda s: _standardizing(s.mean_ if s.with_mean else None, s.scale_),
}

_PARTIAL_LEAST_SQUARES = ["CCA", "PLSCanonical", "PLSRegression"]
_PROJECTING_MODELS = [*_PARTIAL_LEAST_SQUARES, "LinearDiscriminantAnalysis"]
_PROJECTIONS = ["FactorAnalysis", "FastICA", "IncrementalPCA", "PLSSVD", "TruncatedSVD"]
_PROJECTIONS += ["GaussianRandomProjection", "SparseRandomProjection"]
_FORESTS = ["DecisionTree", "ExtraTree", "ExtraTrees", "RandomForest"]

_STEPS: dict[str, Callable[[Any, Value, Inputs], Value | Final]] = {
    **dict.fromkeys(["LinearDiscriminantAnalysis", "LinearSVC", "LinearSVR"], linear.linear_model),
    **dict.fromkeys(_PARTIAL_LEAST_SQUARES, linear.partial_least_squares),
    **dict.fromkeys(_PROJECTIONS, linear.projection),
    **dict.fromkeys(
        ["NuSVC", "NuSVR", "OneClassSVM", "SVC", "SVR"], sklearn_kernels.support_vectors
    ),
    **{kind + role: forest for kind in _FORESTS for role in ("Classifier", "Regressor")},
    **dict.fromkeys(["KMeans", "MiniBatchKMeans"], sklearn_centres.k_means),
    "NearestCentroid": sklearn_centres.nearest_centroid,
    "DummyRegressor": linear.constant_prediction,
    "FeatureUnion": _union,
    "HistGradientBoostingClassifier": histogram_boosting,
    "HistGradientBoostingRegressor": histogram_boosting,
    "IsolationForest": isolation_forest,
    "GaussianProcessRegressor": sklearn_kernels.gaussian_process,
    "KernelRidge": sklearn_kernels.kernel_ridge,
    "Binarizer": sklearn_features.binarizer,
    "KBinsDiscretizer": sklearn_features.discretizer,
    "Normalizer": sklearn_features.normalizer,
    "PolynomialFeatures": sklearn_features.polynomial,
    "ColumnTransformer": _column_transformer,
    "GridSearchCV": lambda search, x, inputs: apply_step(search.best_estimator_, x, inputs),
    "MLPClassifier": _perceptron,
    "MLPRegressor": _perceptron,
    "OneHotEncoder": _encoder,
    "OrdinalEncoder": _encoder,
    "PCA": _principal_components,
    "Pipeline": _pipeline,
    "RandomizedSearchCV": lambda search, x, inputs: apply_step(search.best_estimator_, x, inputs),
    "SimpleImputer": _imputer,
    "TargetEncoder": _encoder,
    "TransformedTargetRegressor": _transformed_target,
}
