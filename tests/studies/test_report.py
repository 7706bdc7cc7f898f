"""The report in a real browser, and the plots of a study."""

import re
from pathlib import Path

import numpy as np
import pytest
from jax import numpy as jnp
from numpy.testing import assert_allclose

import jaxbiv as jb
from jaxbiv import plots
from jaxbiv.plots import report_figures
from jaxbiv.plots.report import page
from jaxbiv.studies import store
from tests.support import ROOT

CHROMIUM, DRIVER = Path("/usr/bin/chromium"), Path("/usr/bin/chromedriver")
OPENS, CLOSES = "<!--<script>", "</script><script>document.title = 'ran'</script>"
MATHS = r"$\bad{$<img src=x>"


@pytest.fixture(scope="module")
def stored():
    return jb.load_study(ROOT / "tests" / "formats" / "study-1")


def test_a_histogram_counts_the_estimates_that_it_cannot_show(ax):
    def patchy(p):
        return jnp.select([p["rate1"] < 0.9, p["rate1"] > 1.1], [jnp.nan, jnp.inf], p["rate1"])

    model, truth = jb.model("independent", "exponential"), {"rate1": 1.0, "rate2": 2.0}
    result = jb.study(model, truth, 20, replicates=100, quantities={"patchy": patchy})
    rates = result.replicates().query("parameter == 'rate1'")["estimate"]
    label = plots.estimates(result, "patchy", ax=ax).get_legend().get_texts()[0].get_text()
    assert label == f"mle ({sum(rates < 0.9)} failed, {sum(rates > 1.1)} infinite)"


def test_a_zip_plot_has_every_interval_with_the_misses_on_top(stored, ax):
    own = stored.replicates(1).query("parameter == 'rate1'")
    missed = (own["lower"] > 1) | (own["upper"] < 1)
    lines = plots.zip_plot(stored, "rate1", 1, ax=ax).lines[:2]
    cover, miss = (line.get_xydata().reshape(-1, 3, 2)[:, :2] for line in lines)
    for drawn, rows in ((cover, own[~missed]), (miss, own[missed])):
        assert_allclose(np.sort(drawn[:, :, 0], axis=0), np.sort(rows[["lower", "upper"]], axis=0))
    assert cover[:, 0, 1].max() < 100 * (1 - missed.mean()) < miss[:, 0, 1].min()
    with pytest.raises(jb.InputError, match="Unknown interval method 'wald'"):
        plots.zip_plot(stored, "rate1", interval="wald")


def test_a_report_draws_the_first_replicates_and_reads_no_more(monkeypatch):
    model, truth = jb.model("independent", "exponential"), {"rate1": 1, "rate2": 2}
    result = jb.study(model, truth, 5, replicates=64, block_size=8)
    wanted = result.replicates().query("parameter == 'rate1'")["estimate"][:12]
    read, spans = store.read_block, set()
    monkeypatch.setattr(store, "read_block", lambda *given: spans.add(given[2]) or read(*given))
    monkeypatch.setattr(report_figures, "_MOST_REPLICATES", 12)
    ((drawn, caption),) = report_figures.of_parameter(result, "rate1")
    assert_allclose(drawn.axes[0].patches[0].get_data().values, np.histogram(wanted, 40)[0])
    assert "the first 12 of 64 replicates" in caption and max(spans) <= (16, 24)


@pytest.mark.parametrize(("order", "keys"), [(None, ["phi", "n"]), (["n"], ["n", "phi"])])
def test_a_nested_loop_plot_has_each_cell_over_its_settings(stored, ax, order, keys):
    wanted = stored.summary().query("parameter == 'rate2'").sort_values(keys)
    plots.nested_loop(stored, "rate2", "mse", order=order, ax=ax)
    assert_allclose(ax.lines[0].get_ydata()[::2], wanted["mse"])
    (below,) = ax.child_axes
    for name, line, text in zip(keys, below.lines, below.texts, strict=True):
        steps = line.get_ydata()[::2]
        assert list(steps > steps.min()) == list(wanted[name] > wanted[name].min())
        assert text.get_text() == {"phi": "phi: 0, 0.8", "n": "n: 4, 60"}[name]


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    """It has 216 rows, which are more than the table shows at first."""
    return jb.study(
        jb.model("independent", "exponential"),
        {"rate1": list(range(1, 19)), "rate2": 2},
        [4, 30],
        replicates=60,
        out=tmp_path_factory.mktemp("study") / "<script>",
        estimators={OPENS: "mle", CLOSES: "mle"},
        quantities={MATHS: lambda p: -1 / p["rate1"]},
        tests={CLOSES: {"test": "wald", "null": {"rate1": 1}}},
    )


@pytest.fixture(scope="module")
def browser(request, tmp_path_factory):
    webdriver = pytest.importorskip("selenium.webdriver")
    if not (CHROMIUM.exists() and DRIVER.exists()):
        pytest.skip("needs Debian's chromium and chromium-driver")
    file = tmp_path_factory.mktemp("page") / "report.html"
    file.write_text(page(request.getfixturevalue("hostile")), encoding="utf-8")
    options = webdriver.ChromeOptions()
    options.binary_location = str(CHROMIUM)
    for flag in (
        "headless",
        "no-sandbox",
        "disable-dev-shm-usage",
        "disable-background-networking",
    ):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(str(DRIVER))) as driver:
        driver.get(file.as_uri())
        yield driver


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)"
    return browser.execute_script(script, selector)


@pytest.mark.slow
def test_the_page_opens_with_its_findings_and_keeps_names_as_text(browser):
    assert browser.title == "Monte Carlo study: <script>"
    assert texts(browser, "h2") == ["Findings", "Plots", "Tables"]
    assert f"{CLOSES}: rate1" in texts(browser, "#findings th")
    assert MATHS in texts(browser, "h3")
    assert {OPENS, CLOSES, MATHS} <= set(texts(browser, "#summary td"))
    assert CLOSES in texts(browser, "#tests td")
    assert len(texts(browser, "script:not([type])")) == 1
    assert browser.execute_script("return [...document.images].every(i => i.naturalWidth > 500)")
    assert not texts(browser, "[src]:not([src^='data:']), [href]:not([href^='#'])")
    # It would hold any error of the script, and anything that the page's policy had to block.
    assert not browser.get_log("browser")


@pytest.mark.slow
def test_the_table_filters_and_sorts(browser, hostile):
    from selenium.webdriver.support.select import Select

    def find(selector):
        return browser.find_element("css selector", f"#summary {selector}")

    def place(name):
        return f":nth-child({texts(browser, '#summary th').index(name) + 1})"

    def numbers(name):
        return [float(t.split()[0]) for t in texts(browser, f"#summary tbody td{place(name)}")]

    assert len(numbers("n")) == 200
    find(".status button").click()
    assert len(numbers("n")) == 216
    Select(find("[aria-label='Filter by estimator']")).select_by_index(2)
    find("[aria-label='Filter by rate1']").send_keys("> 800% <=12 <1,500")
    find("[aria-label='Filter by n']").send_keys("4")
    wanted = hostile.summary().query("estimator == @CLOSES and 8 < rate1 <= 12 and n == 4")
    assert find(".status span").text == "12 of 216 rows"
    for sign in (1, -1):
        find(f"th{place('bias')} button").click()
        rows = wanted.sort_values("bias", ascending=sign > 0)
        assert (abs(numbers("bias") - rows["bias"]) < 0.051 * rows["bias_mcse"]).all()
    find(f"th{place('rate1')} button").click()
    assert numbers("rate1") == sorted(wanted["rate1"])
    for name in ("n", "rate1"):
        find(f"[aria-label='Filter by {name}']").clear()
    Select(find("[aria-label='Filter by findings']")).select_by_visible_text("bias upward")
    found = hostile.findings().query("estimator == @CLOSES and finding == 'upward'")
    assert sorted(numbers("rate1")) == sorted(found["rate1"])


def test_a_notebook_gets_escaped_tables():
    model, truth = jb.model("independent", "exponential"), {"rate1": 1, "rate2": 2}
    result = jb.study(model, truth, 20, replicates=20, estimators={CLOSES: "mle", MATHS: "mle"})
    shown = result._repr_html_()
    assert "<table" in shown and "&lt;/script&gt;" in shown
    assert not re.search(r"<script|<img|\$\\", shown)
