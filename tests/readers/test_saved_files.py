"""Files that XGBoost and LightGBM save give what the object that saved them gives."""

import gzip
import json
import pickle
import sys

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb

import pyomo_nn

pytestmark = pytest.mark.filterwarnings("ignore")

rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"feed (kg/h)": rng.normal(1e4, 5, 90), "grade": [30, 10, 20] * 30})
y = np.sin(TABLE["feed (kg/h)"]) + 3 * (TABLE.grade == 20)
KINDS = TABLE.astype({"grade": "category"})
LIGHT = lgb.LGBMRegressor(n_estimators=3, verbose=-1, n_jobs=1, min_data_per_group=1).fit(KINDS, y)
EXTREME = xgb.XGBRegressor(n_estimators=9, early_stopping_rounds=2, n_jobs=1)
EXTREME.fit(TABLE, y, eval_set=[(TABLE, -y)], verbose=False)
TEXTS = {
    "lightgbm": (LIGHT.booster_.model_to_string(), LIGHT.predict(KINDS)),
    "xgboost": (
        json.dumps(json.loads(EXTREME.get_booster().save_raw("json")), indent=1),
        EXTREME.get_booster().predict(xgb.DMatrix(TABLE)),
    ),
}


def refusal(path, data):
    path.write_bytes(data)
    with pytest.raises(ValueError, match=path.name) as caught:
        pyomo_nn.load(path)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("name", ["model.json", "model.ubj", "model.bst"])
def test_an_xgboost_estimator_stops_at_its_best_iteration(tmp_path, name):
    EXTREME.save_model(tmp_path / name)
    assert abs(EXTREME.predict(TABLE) - TEXTS["xgboost"][1]).max() > 0.1
    net = pyomo_nn.load(tmp_path / name)
    np.testing.assert_allclose(net(TABLE)[:, 0], EXTREME.predict(TABLE), atol=1e-5)


def test_an_xgboost_classifier(tmp_path):
    model = xgb.XGBClassifier(n_estimators=2, n_jobs=1).fit(TABLE, y > 1)
    model.save_model(tmp_path / "model.json")
    net = pyomo_nn.load(tmp_path / "model.json", probabilities=True)
    np.testing.assert_allclose(net(TABLE), model.predict_proba(TABLE), atol=1e-6)


@pytest.mark.parametrize("library", TEXTS)
@pytest.mark.parametrize(
    "write",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: f"\n{text}\n\n".encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_text_as_editors_save_it(tmp_path, library, write):
    text, expected = TEXTS[library]
    (tmp_path / "model").write_bytes(write(text))
    np.testing.assert_allclose(pyomo_nn.load(tmp_path / "model")(TABLE)[:, 0], expected, atol=1e-5)


@pytest.mark.parametrize("library", TEXTS)
def test_a_file_that_is_cut_short(tmp_path, library):
    data = TEXTS[library][0].encode()
    for length in (30, len(data) // 4, len(data) // 2, len(data) - 5):
        refusal(tmp_path / "model.txt", data[:length])


@pytest.mark.parametrize("library", TEXTS)
def test_without_the_framework(tmp_path, monkeypatch, library):
    monkeypatch.setitem(sys.modules, library, None)
    assert f"pip install {library}" in refusal(tmp_path / "model", TEXTS[library][0].encode())


def test_sound_files_of_other_kinds_are_not_called_damaged(tmp_path):
    EXTREME.get_booster().dump_model(tmp_path / "dump", dump_format="json")
    for data, advice in (
        ((tmp_path / "dump").read_bytes(), "save_model"),
        (json.dumps(LIGHT.booster_.dump_model(), default=int).encode(), "save_model"),
        (pickle.dumps(LIGHT), "a pickle"),
        (b"a,b\n1,2\n", "its own framework"),
    ):
        message = refusal(tmp_path / "model.json", data)
        assert advice in message and "damaged" not in message
