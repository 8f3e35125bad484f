"""Random pipelines: `load` matches `predict` on the training rows, and `solve` finds the best row.

For many seeds: python -m tests.readers.pipelines FIRST LAST [--solver S | --load-only]
"""

import argparse
import warnings
from collections import Counter

import lightgbm as lgb
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import xgboost as xgb
from pyomo.gdp import Disjunction
from sklearn import ensemble as en
from sklearn import linear_model as lm
from sklearn import preprocessing as pre
from sklearn import svm, tree
from sklearn.base import is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.cross_decomposition import PLSRegression
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline

import pyomo_nn

ROWS = 24
TRANSFORMATIONS = ["gdp.tight_bigm", "gdp.ideal_nonextended", "gdp.sharp", "gdp.cayley"]

# A class, the settings that keep it tiny, and options of which some are drawn.
ENCODERS = [
    (pre.OneHotEncoder, {}, [{"drop": "first"}, {"sparse_output": False}, {"max_categories": 2}]),
    (pre.OneHotEncoder, {}, [{"drop": "if_binary"}, {"handle_unknown": "ignore"}]),
    (pre.OrdinalEncoder, {}, [{"handle_unknown": "use_encoded_value", "unknown_value": -1}]),
]
SCALERS = [
    (pre.StandardScaler, {}, [{"with_mean": False}, {"with_std": False}]),
    (pre.MinMaxScaler, {}, [{"feature_range": (-1, 1)}, {"clip": True}]),
    (pre.RobustScaler, {}, [{"with_centering": False}, {"unit_variance": True}]),
    (pre.MaxAbsScaler, {}, []),
]
FEW = {"n_estimators": 3, "max_depth": 3}
HISTOGRAM = {"max_iter": 3, "max_depth": 3, "min_samples_leaf": 2}
MLP = {"hidden_layer_sizes": (3,), "max_iter": 5}
LGB = {**FEW, "n_jobs": 1, "verbose": -1, "min_child_samples": 2, "min_data_in_bin": 1}
LGB_OPTIONS = [
    {"boosting_type": "dart"},
    {"boosting_type": "rf", "subsample": 0.7, "subsample_freq": 1},
    {"zero_as_missing": True},
    {"linear_tree": True, "linear_lambda": 0.1},
    {"min_data_per_group": 1, "cat_smooth": 0},
]
XGB = {**FEW, "n_jobs": 1, "enable_categorical": True}
XGB_OPTIONS = [
    {"booster": "dart", "rate_drop": 0.5},
    {"tree_method": "approx"},
    {"missing": 0},
    {"max_cat_to_onehot": 1},
    {"num_parallel_tree": 2, "subsample": 0.7},
]
QUANTILES = {"objective": "reg:quantileerror", "quantile_alpha": [0.4, 0.6]}
ESTIMATORS = [
    (tree.DecisionTreeRegressor, {}, [{"splitter": "random"}, {"max_depth": 3}]),
    (en.RandomForestRegressor, FEW, [{"max_features": 1}, {"bootstrap": False}]),
    (en.RandomForestClassifier, FEW, [{"class_weight": "balanced"}]),
    (en.ExtraTreesRegressor, FEW, [{"min_samples_leaf": 2}]),
    (en.BaggingRegressor, {"n_estimators": 2}, [{"bootstrap_features": True}]),
    (en.GradientBoostingRegressor, FEW, [{"loss": "huber"}, {"init": "zero"}, {"subsample": 0.7}]),
    (en.GradientBoostingClassifier, FEW, [{"subsample": 0.7}]),
    (en.HistGradientBoostingRegressor, HISTOGRAM, [{"max_bins": 5}, {"loss": "poisson"}]),
    (en.HistGradientBoostingClassifier, HISTOGRAM, [{"max_bins": 5}]),
    *[(lgb.LGBMRegressor, LGB, [*LGB_OPTIONS, {"objective": "l1"}, {"objective": "gamma"}])] * 3,
    (lgb.LGBMClassifier, LGB, LGB_OPTIONS),
    *[(xgb.XGBRegressor, XGB, [*XGB_OPTIONS, QUANTILES, {"objective": "count:poisson"}])] * 4,
    (xgb.XGBClassifier, XGB, XGB_OPTIONS),
    (lm.Ridge, {}, [{"fit_intercept": False}]),
    (lm.LogisticRegression, {"max_iter": 20}, [{"solver": "newton-cholesky"}]),
    (svm.LinearSVR, {}, [{"C": 0.1}]),
    (PLSRegression, {"n_components": 1}, [{"scale": False}]),
    (MLPRegressor, MLP, [{"activation": "tanh"}, {"solver": "lbfgs"}]),
    (MLPClassifier, MLP, [{"solver": "lbfgs"}]),
]


class Case:
    """A fitted `model`, its training `table`, and whether it has only `default` options."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.default = self.rng.random() < 0.4
        while not self._fit():
            pass
        self.sign = self._pick([1, -1])
        self.transformation = self._pick(TRANSFORMATIONS)

    def _pick(self, items):
        return items[self.rng.integers(len(items))]

    def _step(self, kinds):
        kind, settings, options = self._pick(kinds)
        for option in [] if self.default else options:
            settings = settings | option if self.rng.random() < 0.3 else settings
        step = kind(**settings)
        return step.set_params(random_state=0) if "random_state" in step.get_params() else step

    def _numbers(self, few):
        kind = self._pick(["integer", "gridded"] + ["continuous"] * (not few))
        if kind == "integer":
            return self.rng.integers(0, 6, ROWS) + self._pick([0, 0, -2, 2000])
        unit, offset = self._pick([1, 1, 0.1, 20, 1e-4, 1e5]), self._pick([0, 0, -2, 15, 300])
        if kind == "gridded":
            return (self.rng.integers(0, 5, ROWS) + offset) * unit
        return (self.rng.normal(size=ROWS) + offset) * unit

    def _fit(self):
        """False if the frameworks themselves reject the draw, as for sparse data in a scaler."""
        rng, is_frame = self.rng, self.rng.random() < 0.6
        encoding = self._pick([None, "encoder", "encoder", "all", "dtype" if is_frame else None])
        count = rng.integers(1, 4)
        columns = {f"x {j} (kg/h)": self._numbers(few=encoding == "all") for j in range(count)}
        numeric, estimator = list(columns), self._step(ESTIMATORS)
        if encoding:
            names = self._pick([["Pt", "Ni", "Pd"], [30, 10, 20], [0, 1], list("abcdefgh")])
            kinds = rng.choice(names, ROWS)
            columns["kind"] = pd.Categorical(kinds) if encoding == "dtype" else kinds
        if encoding == "encoder" and rng.random() < 0.2:
            columns["batch"] = rng.choice(["early", "late"], ROWS)  # which no step reads
        frame = pd.DataFrame(columns)[rng.permutation(list(columns)).tolist()]
        self.table = frame if is_frame else frame.to_numpy()

        steps = [self._step(SCALERS)] if rng.random() < (0.3 if encoding else 0.7) else []
        if encoding == "encoder":
            places = [frame.columns.get_loc(name) for name in ["kind", *numeric]]
            kind, *numbers = frame.columns[places] if is_frame else places
            scaler = self._step(SCALERS) if rng.random() < 0.6 else "passthrough"
            parts = [("kind", self._step(ENCODERS), [kind]), ("numbers", scaler, numbers)]
            threshold = 0.3 if self.default else self._pick([0.3, 1.0, 1.0])
            steps.insert(0, ColumnTransformer(parts, sparse_threshold=threshold))
        elif encoding == "all":
            steps.insert(0, self._step(ENCODERS))
        self.model = make_pipeline(*steps, estimator) if steps else estimator

        codes = (np.unique(np.asarray(c), return_inverse=True)[1] for c in columns.values())
        y = 5 + sum(np.sin(rng.uniform(1, 9) * c / (c.max() + 1) + rng.normal()) for c in codes)
        if is_classifier(estimator):
            y = y.argsort().argsort() * self._pick([2, 3]) // ROWS
        elif not self.default:
            y = y * self._pick([1, 1, 1e-3, 1e4])
        try:
            self.predict(self.table, self.model.fit(self.table, y))
        except (ValueError, TypeError, lgb.basic.LightGBMError):
            return False
        return True

    @staticmethod
    def predict(table, model):
        method = model.predict_proba if is_classifier(model) else model.predict
        return np.asarray(method(table), dtype=float).reshape(len(table), -1)

    def judge(self, solver=None):
        """The verdict, and why. Without a solver, only `load` is tried."""
        try:
            net = pyomo_nn.load(self.model, probabilities=is_classifier(self.model))
        except ValueError as error:
            return "refused on default options" if self.default else "refused", str(error)
        theirs = self.predict(self.table, self.model)
        allowed = 1e-5 * abs(theirs).max()
        if not (error := abs(net(self.table) - theirs).max()) <= allowed:
            return "wrong", f"a training row is off by {error:.3g}"
        fault = solver and self._fault_of_optimum(net, solver, theirs[:, -1], 10 * allowed)
        return ("wrong", fault) if fault else ("right", "")

    def _fault_of_optimum(self, net, solver, values, allowed):
        frame = pd.DataFrame(self.table)
        m, inputs, rows = pyo.ConcreteModel(), [], [[] for _ in range(ROWS)]
        m.x, m.pick = pyo.VarList(), pyo.VarList(domain=pyo.Binary)
        for name, column in frame.items():
            cells = column.tolist()
            if name in net.categories:
                inputs.append([m.pick.add() for _ in net.categories[name]])
                for row, cell in zip(rows, cells, strict=True):
                    row.append(inputs[-1][net.categories[name].index(cell)] == 1)
            elif isinstance(cells[0], str):
                inputs.append(cells[0])
            else:
                inputs.append(m.x.add())
                inputs[-1].bounds = min(cells), max(cells)
                if column.dtype.kind == "i" and self.rng.random() < 0.5:
                    inputs[-1].domain = pyo.Integers
                for row, cell in zip(rows, cells, strict=True):
                    row.append(inputs[-1] == cell)
        m.row = Disjunction(expr=rows)
        m.nn = pyomo_nn.NetworkBlock(net, inputs=inputs)
        m.objective = pyo.Objective(expr=self.sign * m.nn.outputs[net.output_size - 1])
        pyo.TransformationFactory(self.transformation).apply_to(m)
        is_smooth = any(hasattr(net._layer(name), "curve") for name in net.graph)
        result = pyomo_nn.solve(m, "scip" if is_smooth else solver, time_limit=60)
        best = (self.sign * values).min()
        if result.status != "optimal" or abs(result.objective - best) > allowed:
            return f"{self.transformation}: {result}, but the best row has {best}"

        found = frame[:1].copy()
        for name, item in zip(frame, inputs, strict=True):
            if isinstance(item, list):
                chosen = net.categories[name][np.argmax([each.value for each in item])]
                found[name] = pd.Series([chosen], dtype=frame[name].dtype)
            elif not isinstance(item, str):
                found[name] = item.lb if item.value is None else float(item.value)
        found = found if isinstance(self.table, pd.DataFrame) else found.to_numpy()
        there = self.sign * self.predict(found, self.model)[0, -1]
        if abs(there - result.objective) > allowed:
            return f"{self.transformation}: {result}, but predict gives {there} at its inputs"
        return None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--solver", default="scip", help="smooth networks always go to SCIP")
    parser.add_argument("--load-only", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    counts = Counter(dict.fromkeys(["right", "refused", "refused on default options", "wrong"], 0))
    for seed in range(given.first, given.last + 1):
        case = Case(seed)
        try:
            verdict, reason = case.judge(None if given.load_only else given.solver)
        except Exception as error:
            verdict, reason = "wrong", repr(error)
        counts[verdict] += 1
        if verdict != "right":
            print(verdict, seed, reason, " ".join(str(case.model).split()), sep=" | ", flush=True)
    print(dict(counts))
