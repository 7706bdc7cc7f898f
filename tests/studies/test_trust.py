"""A study reports the results of today's code, and a folder is never a mix of two methods."""

import errno
import fcntl
import json
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from jax import numpy as jnp

import jaxbiv as jb
from jaxbiv.cli import study_file
from jaxbiv.studies import Estimator, store
from jaxbiv.studies.identity import described
from jaxbiv.studies.runner import run_study
from tests.studies.shared import FILE, contents, run, same
from tests.support import compilations, python

PLAIN, RATES = jb.model("independent", "exponential"), {"rate1": 1.0, "rate2": 2.0}
SLOPED = jb.model("independent", "exponential", formula="x", shared=True)
FORMATS = FILE.parent
T, TABLE = 1.0, {"t": 1.0}


def small(model=PLAIN, truth=RATES, replicates=20, **options):
    return jb.study(model, truth, 30, replicates=replicates, **options)


def last(result, column):
    return result.summary()[column].iloc[-1]


def alive(p):
    return jnp.exp(-p["rate1"] * T)


@pytest.mark.parametrize("way", ["auto", "compile"])
def test_a_function_is_traced_anew_and_compiled_only_if_it_changed(monkeypatch, way):
    monkeypatch.setenv("JAXBIV_RUN", way)

    def mean(data):
        return {"mean": T * data.lower1.mean()}

    options = {"estimators": [mean, "mle"], "quantities": [alive]}
    first = small(**options)
    with compilations() as names:
        same(small(**options), first)
    assert not names
    monkeypatch.setitem(globals(), "T", 3.0)
    second = small(**options)
    assert [last(first, "truth"), last(second, "truth")] == pytest.approx(np.exp([-1, -3]))
    assert second.summary()["mean"][0] == pytest.approx(3 * first.summary()["mean"][0])
    rows = second.replicates().query("estimator == 'mle'").groupby("parameter")["estimate"]
    assert list(rows.get_group("alive")) == pytest.approx(
        np.exp(-3 * rows.get_group("rate1").values)
    )


def drawn(key, n):
    return {"x": TABLE["t"] * jax.random.normal(key, (n,))}


def test_a_sampler_is_traced_anew_and_a_result_keeps_its_own(monkeypatch):
    truth = RATES | {"b[x]": 0.1}
    before, result = (
        jb.simulate(0, SLOPED, truth, 9, covariates=drawn),
        small(SLOPED, truth, covariates=drawn),
    )
    kept = result.sample(0, 3).covariates["x"]
    monkeypatch.setitem(TABLE, "t", 5.0)
    after = jb.simulate(0, SLOPED, truth, 9, covariates=drawn)
    assert after.covariates["x"] == pytest.approx(5 * before.covariates["x"])
    assert small(SLOPED, truth, covariates=drawn).sample(0, 3).covariates["x"] == pytest.approx(
        5 * kept
    )
    assert result.sample(0, 3).covariates["x"] == pytest.approx(kept)


class Scaled(jb.Margin):
    name, parameters = "scaled", (jb.Parameter("rate"),)

    def log_cumulative(self, p, t):
        return jnp.log(p["rate"] * TABLE["t"]) + t.log


def test_a_family_that_reads_a_table_is_traced_anew(monkeypatch):
    model, scheme = jb.model("independent", Scaled()), jb.censoring.Fixed(fraction=0.3)
    data, result = jb.simulate(0, model, RATES, 30, censoring=scheme), small(model)
    rate = jb.fit(model, data).params["rate1"]
    monkeypatch.setitem(TABLE, "t", 4.0)
    assert jb.fit(model, data).params["rate1"] == pytest.approx(rate / 4, rel=1e-4)
    assert jb.simulate(0, model, RATES, 30, censoring=scheme).lower1 == pytest.approx(
        data.lower1 / 4
    )
    with pytest.raises(jb.InputError, match="cannot be rebuilt"):
        result.sample(0, 0)


class Shifted:
    def __call__(self, data):
        return {"rate1": 1 / data.lower1.mean() + self.by()}

    def by(self):
        return TABLE["t"]


def by_a_helper(p):
    return Shifted().by() * p["rate1"]


CHANGES = {
    "a helper": (
        {"quantities": [by_a_helper]},
        "the true by_a_helper for 'mle' was 1, and is now 1.001",
    ),
    "an object": ({"estimators": [Shifted()]}, "the estimate of rate1 by 'own' was"),
    "a sampler": (
        {"model": SLOPED, "truth": RATES | {"b[x]": 1.0}, "covariates": drawn},
        "the sample",
    ),
    "a true margin": ({"model": jb.model("independent", Scaled())}, "the sample itself"),
    "a fitted margin": ({"estimators": jb.model("independent", Scaled())}, "estimate of rate1"),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("replicates", [20, 30])
def test_resuming_after_a_change_is_refused(tmp_path, monkeypatch, change, replicates):
    options, message = CHANGES[change]
    small(out=tmp_path, **options)
    assert small(out=tmp_path, **options).computed == 0
    (tmp_path / "summary.csv.0123abcd.partial").write_text("cut off")
    before = contents(tmp_path)
    monkeypatch.setitem(TABLE, "t", 1.001)
    with pytest.raises(
        jb.InputError, match=f"no longer gives: in replicate 0 at n = 30.*{message}"
    ):
        small(out=tmp_path, replicates=replicates, **options)
    assert contents(tmp_path) == before


def test_an_edit_that_few_replicates_would_show_is_refused_and_a_new_comment_is_not(tmp_path):
    small(out=tmp_path, quantities={"q": lambda p: jnp.minimum(p["rate1"], 50.0)})
    again = small(
        out=tmp_path, replicates=25, quantities={"q": lambda p: jnp.minimum(p["rate1"], 50.0)}
    )  # same
    assert again.computed == 5
    with pytest.raises(jb.InputError, match=r"differs in its quantities \(q\)"):
        small(out=tmp_path, quantities={"q": lambda p: jnp.minimum(p["rate1"], 60.0)})


def test_a_change_in_part_of_one_cell_among_many_is_refused(tmp_path, monkeypatch):
    def capped(data):
        return {"rate1": jnp.minimum(1 / data.lower1.mean(), 1e3 / TABLE["t"])}

    options = {"truth": RATES | {"rate1": [*np.linspace(0.5, 2, 39), 10]}, "estimators": capped}
    small(out=tmp_path, **options)
    monkeypatch.setitem(TABLE, "t", 85.0)
    with pytest.raises(jb.InputError, match="at rate1 = 10.0, n = 30"):
        small(out=tmp_path, **options)


def test_another_spelling_or_an_unrelated_global_is_the_same_study(tmp_path, monkeypatch):
    def total(data):
        return {"a": data.lower1.sum() / data.n}

    def study(text, **times):
        quantities = {"q": {"quantity": "warranty", "covariates": {"x": 0}} | times}
        options = {
            "covariates": {"x": text},
            "quantities": quantities,
            "estimators": [total, "mle"],
        }
        return small(SLOPED, RATES | {"b[x]": 1}, out=tmp_path, **options)

    study("normal(0, 1)", t1=1, t2=1)
    monkeypatch.setitem(globals(), "n", 20)
    assert study("normal(0,1)", t2=1.0, t1=1.0).computed == 0


def test_results_of_the_other_way_of_running_still_hold(tmp_path, monkeypatch):
    options = {"out": tmp_path, "intervals": ["auto", "profile"], "tests": "independence"}
    for way, replicates in (("interpret", 40), ("compile", 50)):
        monkeypatch.setenv("JAXBIV_RUN", way)
        result = run(replicates=replicates, **options)
    assert result.computed == 40


DESCRIBE = """
from numpyro import distributions as dist
from jaxbiv.studies.identity import described
print(described([dist.Gamma(2, 1), dist.TruncatedNormal(1, 2, low=0), lambda p: p in {"a", "b"}]))
"""


def test_a_function_is_described_alike_in_a_script_and_in_a_notebook():
    text, script, cell = "def f(p): return jnp.exp(-2 * p['a'])", {}, {"jnp": jnp}
    exec(f"from jax import numpy as jnp\n{text}", script)
    exec(text, cell)
    exec(text.replace("f(p)", "g(p)").replace("*", "/"), cell)
    assert described(script["f"]) == described(cell["f"])
    assert described(cell["f"])["code"] != described(cell["g"])["code"]


@pytest.mark.slow
def test_a_prior_is_described_alike_in_every_process():
    found = {python("-c", DESCRIBE, PYTHONHASHSEED=seed).stdout for seed in "123"}
    assert len(found) == 1 and "'concentration': 2, 'rate': 1" in found.pop()


@pytest.mark.slow
def test_a_bayes_study_resumes_with_its_prior_as_either_version_recorded_it(tmp_path, optimised):
    from numpyro import distributions as dist

    def bayes(shape, replicates):
        options = {"priors": {"rate1": dist.Gamma(shape, 1)}, "draws": 200}
        return small(
            out=tmp_path, replicates=replicates, estimators=Estimator("bayes", None, options)
        )

    bayes(2, 3)
    with pytest.raises(jb.InputError, match=r"estimators \(bayes\)"):
        bayes(3, 3)
    stored = json.loads((tmp_path / store.MANIFEST).read_text())
    priors = stored["design"]["estimators"]["bayes"]["options"]["priors"]
    priors["rate1"] = {"distribution": "Gamma", "values": [1, 2]}
    (tmp_path / store.MANIFEST).write_text(json.dumps(stored))
    assert bayes(2, 4).computed == 1


def test_version_1_opens_and_is_not_mixed_with_a_corrected_interval(tmp_path):
    shutil.copytree(FORMATS / "study-1", tmp_path, dirs_exist_ok=True)
    stored, before, now = jb.load_study(tmp_path), contents(tmp_path), run()
    assert list(stored.summary()["mse"]) == pytest.approx(list(now.summary()["mse"]))
    assert stored.sample(2, 5).lower1 == pytest.approx(now.sample(2, 5).lower1)
    with pytest.raises(jb.InputError, match="auto limit of .* by 'mle' was.*corrected a result"):
        run_study(study_file.read(FILE), tmp_path)
    assert contents(tmp_path) == before


def test_version_1_rebuilds_the_samples_of_a_fraction_that_it_missed(tmp_path):
    shutil.copytree(FORMATS / "study-1-fraction", tmp_path, dirs_exist_ok=True)
    stored = jb.load_study(tmp_path)
    again = jb.fit(SLOPED, stored.sample(0, 2)).params
    assert list(again.values()) == pytest.approx(
        list(stored.replicates()["estimate"][6:9]), rel=1e-4
    )
    with pytest.raises(jb.InputError, match="no longer gives.*the sample itself"):
        run_study(study_file.read(FORMATS / "study-1-fraction.toml"), tmp_path)


def test_version_2_opens_and_is_not_mixed_with_the_intervals_of_small_samples(tmp_path):
    stored = jb.merge(tmp_path, sorted((FORMATS / "study-2").iterdir()))
    design, before = study_file.read(FORMATS / "study-2.toml"), contents(tmp_path)
    assert list(stored.summary()["mse"]) == pytest.approx(list(run_study(design).summary()["mse"]))
    with pytest.raises(jb.InputError, match="auto limit of .* was.*corrected a result"):
        run_study(design, tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.usefixtures("no_sample_is_small")
def test_version_2_opens_merges_and_extends_and_a_later_one_is_refused(tmp_path):
    design = study_file.read(FORMATS / "study-2.toml")
    merged = jb.merge(tmp_path, sorted((FORMATS / "study-2").iterdir()))
    same(merged, run_study(design))
    assert run_study(design, tmp_path).computed == 0
    path = tmp_path / store.MANIFEST
    path.write_text(path.read_text().replace('"version": 3', '"version": 4'))
    with pytest.raises(jb.InputError, match="Upgrade jaxbiv"):
        jb.load_study(tmp_path)


def test_every_new_file_and_name_is_synced(tmp_path, monkeypatch):
    synced, sync = set(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda own: (synced.add(os.fstat(own).st_ino), sync(own)))
    small(out=tmp_path / "new")
    written = [p for p in (tmp_path, *tmp_path.rglob("*")) if p.name != ".lock"]
    assert len(written) == 8 and {p.stat().st_ino for p in written} <= synced


def test_a_summary_that_is_open_elsewhere_loses_nothing(tmp_path, monkeypatch):
    small(out=tmp_path)
    opened = Path.open

    def locked(path, *args, **options):
        if path.name == "summary.csv":
            raise PermissionError(errno.EACCES, "Permission denied")
        return opened(path, *args, **options)

    monkeypatch.setattr(Path, "open", locked)
    with pytest.warns(jb.FitWarning, match="summary.csv could not be written.*Close.*Excel"):
        assert last(small(out=tmp_path, replicates=30), "used") == 30
    assert last(jb.load_study(tmp_path), "used") == 30


@pytest.mark.filterwarnings("ignore:.*flock")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_killed_job_s_lock_names_its_cure_where_there_is_no_flock(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    small(out=tmp_path)
    for name in (".lock", ".lock-marker"):
        (tmp_path / name).write_text("12345\nanother-node\n")
    for _ in range(2):
        try:
            assert small(out=tmp_path, replicates=30).computed == 10
            break
        except jb.InputError as error:
            Path(str(error).split("delete ")[1].split(", and nothing")[0]).unlink()
    assert last(jb.load_study(tmp_path), "used") == 30


def test_a_block_of_another_seed_is_left_out_of_a_loaded_study(tmp_path):
    own, other = (small(out=tmp_path / str(seed), seed=seed, block_size=10) for seed in (1, 2))
    block = next(other.folder.glob("blocks/*/0-10.npz"))
    shutil.copy(block, own.folder / block.relative_to(other.folder))
    with pytest.warns(UserWarning, match="10 replicates are missing or damaged"):
        assert set(jb.load_study(own.folder).summary()["used"]) == {10}
