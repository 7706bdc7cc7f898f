import json

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxbiv as jb
from tests.support import ROOT

SAMPLE = ROOT / "tests" / "formats" / "fit-1.json"


def test_a_saved_fit_is_strict_json_and_opens_whole(regression, tmp_path):
    regression.save(path := tmp_path / "fit.json")
    json.loads(path.read_text(), parse_constant=pytest.fail)
    again = jb.load_fit(path)
    assert (again.model, again.params, again.aic, again.status) == (
        regression.model,
        regression.params,
        regression.aic,
        regression.status,
    )
    assert_frame_equal(again.summary(), regression.summary())
    assert list(again.data.covariates) == ["adult"]


def test_levels_keep_their_order(eyes, tmp_path):
    laser = pd.Categorical(eyes.covariates["laser"], ["xenon", "argon"])
    fit = jb.fit(
        jb.model("independent", "exponential", formula=("laser", None)),
        jb.Pairs.intervals(*eyes.bounds, pd.DataFrame({"laser": laser})),
    )
    fit.save(tmp_path / "fit.json")
    assert (
        jb.load_fit(tmp_path / "fit.json").params["b1[laser[T.argon]]"]
        == fit.params["b1[laser[T.argon]]"]
    )


def test_version_1_opens():
    fit = jb.load_fit(SAMPLE)
    assert fit.loglik == pytest.approx(-440.074812, abs=1e-5)
    assert fit.stderr["b2[adult]"] == pytest.approx(0.3638, rel=1e-3)
    assert np.sum(fit.model.loglik(fit.params, fit.data)) == pytest.approx(fit.loglik)


def test_version_2_opens_with_its_own_design():
    """This is a refit, to the adults alone, of a model whose design came from all the pairs."""
    fit, eyes = jb.load_fit(SAMPLE.with_name("fit-2.json")), jb.datasets.diabetic()
    p, age = fit.params, 40 - np.mean(eyes.covariates["age"])
    scale = p["scale1"] * np.exp(p["b[center(age)]"] * age + p["b[band[T.(9, 12]]]"])
    shape = p["shape1"] * np.exp(p["shape1[eye[T.right]]"])
    new = {"age": 40, "band": pd.Interval(9, 12), "eye": "right"}
    found = fit.predict("survival", new, side=1, t=30)["estimate"][0]
    assert found == pytest.approx(np.exp(-((30 / scale) ** shape)), rel=1e-12)
    assert fit.data.n == 83


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:500], "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "Upgrade jaxbiv"),
        (
            lambda text: text.replace('"formula": ["adult"', '"formula": ["print(adult)"'),
            "may use only column names",
        ),
        (lambda text: text.replace('"effect": "aft"', '"effect": "ph"'), "stored log-likelihood"),
        (lambda text: "[]", "not in the jaxbiv-fit format"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(tmp_path, change, message):
    (path := tmp_path / "fit.json").write_text(change(SAMPLE.read_text()))
    with pytest.raises(jb.InputError, match=message):
        jb.load_fit(path)
