"""Kinds of model that a user adds."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import pyomo_nn
from pyomo_nn.network.readers.registry import KINDS
from tests.readers.optima import TIDY, assert_optimum, data

X, Y = data(TIDY)


@pytest.fixture(autouse=True)
def forget():
    before = list(KINDS)
    yield
    KINDS[:] = before


def formula(x, y):
    return np.maximum(2, x) * np.tanh(y - 3) - np.minimum(x, y) + expit(x) * np.exp(-np.square(y))


class Plain:
    def predict(self, rows):
        return formula(*rows.T)


class Hinges(TransformerMixin, BaseEstimator):
    def fit(self, rows, y=None):
        self.knots_ = np.median(rows, axis=0)
        return self

    def transform(self, rows):
        return np.column_stack([rows, np.ones(len(rows)), abs(rows - self.knots_)])


class Doubled(BaseEstimator):
    def fit(self, rows, y):
        self.inner_ = DecisionTreeRegressor(max_depth=2, random_state=0).fit(rows, y)
        return self

    def predict(self, rows):
        return 2 * self.inner_.predict(rows)


def test_a_class_of_no_framework():
    with pytest.raises(ValueError, match="register_predictor"):
        pyomo_nn.load(Plain())
    pyomo_nn.register_predictor(Plain, lambda model, x, apply: formula(x[0], x[1]))
    with pytest.raises(ValueError, match="give input_shape"):
        pyomo_nn.load(Plain())
    assert_optimum(pyomo_nn.load(Plain(), input_shape=(2,)), Plain().predict, TIDY)


def test_steps_of_a_pipeline():
    pyomo_nn.register_predictor(Hinges, lambda step, x, apply: [x, 1, abs(x - step.knots_)])
    pyomo_nn.register_predictor(Doubled, lambda model, x, apply: 2 * apply(model.inner_, x))
    for last in (Ridge(), Doubled()):
        model = make_pipeline(StandardScaler(), Hinges(), last).fit(X, Y)
        assert_optimum(pyomo_nn.load(model), model.predict, TIDY)
    first = make_pipeline(Hinges(), Ridge()).fit(X, Y)
    np.testing.assert_allclose(pyomo_nn.load(first, input_shape=(2,))(X)[:, 0], first.predict(X))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda model, x, apply: x @ model.coef_, "disagrees with the model's own prediction"),
        (lambda model, x, apply: np.sin(x), "registered for Ridge fails"),
        (lambda model, x, apply: x if x[0] > 0 else -x, "registered for Ridge fails"),
        (lambda model, x, apply: x**0.5, "whole number"),
        (lambda model, x, apply: None, "must compute its result from x"),
    ],
)
def test_a_wrong_function_is_refused(function, reason):
    pyomo_nn.register_predictor(Ridge, function)
    with pytest.raises(ValueError, match=reason):
        pyomo_nn.load(Ridge().fit(X, Y))
    with pytest.raises(TypeError, match="takes a class"):
        pyomo_nn.register_predictor(Ridge(), function)
