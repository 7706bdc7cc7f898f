import json
import stat
import sys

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
        (lambda text: text.replace('"version": 1', '"version": 4'), "Upgrade jaxbiv"),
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


PLAIN = jb.model("independent", "exponential")
PATIENTS = [f"PAT-{48570 + 7 * i % 60}" for i in range(120)]
T1, T2 = np.random.default_rng(0).exponential(size=(2, 120))


@pytest.fixture(scope="module")
def clustered():
    table = pd.DataFrame({"name": PATIENTS}, index=PATIENTS)
    return jb.fit(PLAIN, jb.Pairs.complete(T1, T2, table, cluster=PATIENTS))


def test_a_saved_fit_is_private_and_names_nobody_yet_gives_the_same_numbers(clustered, tmp_path):
    (path := tmp_path / "fit.json").write_text(SAMPLE.read_text())
    path.chmod(0o644)
    clustered.save(path)
    assert "4857" not in json.dumps(json.loads(path.read_text()) | {"data": 0, "results": 0})
    assert sys.platform == "win32" or stat.S_IMODE(path.stat().st_mode) == 0o600
    again = jb.load_fit(path)
    assert str(again) == str(clustered)
    assert again.bootstrap(5).stderr == clustered.bootstrap(5).stderr
    assert list(again.data.cluster_names) == sorted(again.data.cluster_names)
    clustered.save(path, identifiers=True)
    assert jb.load_fit(path).data.to_frame()["cluster"].tolist() == PATIENTS


@pytest.mark.parametrize("cluster", [PATIENTS, None])
def test_a_formula_that_reads_identifiers_is_saved_only_when_asked(cluster, tmp_path):
    names = cluster or [f"PAT-{48560 + i}" for i in range(120)]
    model = jb.model("independent", "exponential", formula="I(name == 'PAT-48600')")
    fit = jb.fit(model, jb.Pairs.complete(T1, T2, {"name": names}, cluster=cluster))
    with pytest.raises(jb.InputError, match="'name', whose values identify.*identifiers=True"):
        fit.save(path := tmp_path / "fit.json")
    assert not path.exists()
    fit.save(path, identifiers=True)
    assert jb.load_fit(path).params == fit.params


@pytest.mark.parametrize(
    ("formula", "column", "cluster"),
    [
        ("I(name == 'P5')", {"name": [f"P{max(i, 1)}" for i in range(120)]}, None),
        ("I(patient_id > 60)", {"patient_id": np.arange(120)}, None),
        *(
            (f"I({header} > 60)", {header: np.arange(120)}, None)
            for header in (
                "PatientID",
                "patientId",
                "patid",
                "id_patient",
                "Subject",
                "case_no",
                "IDNO",
            )
        ),
        ("I(famid > 6)", {"famid": np.arange(120) // 3}, None),
        ("site", {"site": np.arange(120) // 2}, (np.arange(120) // 2).astype(str)),
    ],
)
def test_identifiers_are_known_when_repeated_or_held_as_numbers(formula, column, cluster, tmp_path):
    model = jb.model("independent", "exponential", formula=formula)
    fit = jb.fit(model, jb.Pairs.complete(T1, T2, column, cluster=cluster))
    with pytest.raises(jb.InputError, match="whose values identify"):
        fit.save(tmp_path / "fit.json")


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        (
            "I(day > '2021-02-01')",
            {"day": np.arange("2021-01-01", "2021-05-01", dtype="M8[D]").astype(str)},
        ),
        ("age", {"age": np.linspace(20, 70, 120).astype(object)}),
        *(
            (header, {header: np.arange(120)})
            for header in ("lipid", "bp_mid", "ID50", "patient_age")
        ),
        ("log_ID", {"log_ID": np.linspace(0, 1, 120)}),
    ],
)
def test_dates_and_measurements_are_no_identifiers(formula, column, tmp_path):
    model = jb.model("independent", "exponential", formula=formula)
    (fit := jb.fit(model, jb.Pairs.complete(T1, T2, column))).save(tmp_path / "fit.json")
    assert jb.load_fit(tmp_path / "fit.json").params == fit.params


@pytest.mark.parametrize("content", ["t1,t2\n1,2\n", '{"format": "jaxbiv-study"}', "{}"])
def test_a_fit_replaces_no_other_file_unless_forced(clustered, tmp_path, content):
    (path := tmp_path / "fit.json").write_text(content)
    with pytest.raises(jb.InputError, match="not a saved fit.*force=True"):
        clustered.save(path)
    with pytest.raises(jb.InputError, match="force must be True or False"):
        clustered.save(path, force="no")
    assert path.read_text() == content
    clustered.save(path, force=True)
    assert jb.load_fit(path).params == clustered.params


def test_a_failed_fit_replaces_only_another(clustered, tmp_path):
    with pytest.warns(jb.FitWarning, match="NO_EVENTS"):
        failed = jb.fit(PLAIN, jb.Pairs.right_censored(T1, [1] * 120, T2, [0] * 120))
    path = tmp_path / "fit.json"
    for fit in (failed, failed, clustered):
        fit.save(path)
    with pytest.raises(jb.InputError, match="not a failed fit"):
        failed.save(path)
    assert jb.load_fit(path).converged
    failed.save(path, force=True)
    assert not jb.load_fit(path).converged


def test_an_infinite_level_is_strict_json_and_stays_a_number(tmp_path):
    dose = pd.Categorical(np.tile([1.0, 2.0, np.inf], 40))
    model = jb.model("independent", "exponential", formula="dose")
    fit = jb.fit(model, jb.Pairs.complete(T1, T2, {"dose": dose}))
    fit.save(path := tmp_path / "fit.json")
    json.loads(path.read_text(), parse_constant=pytest.fail)
    again = jb.load_fit(path)
    assert again.model == fit.model and list(again.data.covariates["dose"]) == list(dose)


def test_version_3_opens_with_numbered_clusters_and_an_infinite_level():
    fit = jb.load_fit(SAMPLE.with_name("fit-3.json"))
    assert fit.data.cluster_names[:2] == ("cluster 01", "cluster 02")
    table = fit.data.to_frame()
    found = fit.predict("hazard", {"dose": np.inf}, side=1, t=1)["estimate"].iloc[0]
    assert found == pytest.approx(1 / table["t1"][table["dose"] == np.inf].mean(), rel=1e-4)
