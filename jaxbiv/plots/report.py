"""A study as one HTML page that needs no other file: findings, then plots, then tables."""

import base64
import hashlib
import io
import json
import re
from collections.abc import Iterable, Iterator
from html import escape
from importlib import resources
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from jaxbiv.display import as_html
from jaxbiv.errors import InputError
from jaxbiv.export import cell_text
from jaxbiv.files import check_replaceable
from jaxbiv.plots import report_figures
from jaxbiv.progress import waiting
from jaxbiv.studies.findings import FAILED, UNCHECKED
from jaxbiv.studies.results import StudyResult
from jaxbiv.studies.wording import RULES

_MOST_PARAMETERS, _MOST_GROUPS = 12, 6
_HOW_TO_FILTER = (
    "Click a heading to sort. Under it, choose a value, or type a number or conditions such as "
    "<0.93 or >=50 <=100. Brackets hold Monte Carlo standard errors."
)
_START = re.compile(
    rb'<!doctype html>\n<html lang="en"><head><meta charset.*Content-Security-Policy.*'
    rb"<title>Monte Carlo study: "
)
_EXTENT = re.compile(rb'<meta name="jaxbiv-study" content="(\w+) (\d+)">')
# Both of those lie within so many bytes of the start.
_HEAD = 1000


def _resource(name: str) -> str:
    return resources.files("jaxbiv.plots").joinpath(name).read_text(encoding="utf-8")


def _png(drawn: Figure) -> bytes:
    """A palette makes the file a third as large, and `savefig` would draw everything twice."""
    drawn.set_dpi(100)
    canvas, content = FigureCanvasAgg(drawn), io.BytesIO()
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(method=Image.Quantize.FASTOCTREE).save(content, "png")
    return content.getvalue()


def _figures(title: str, figures: Iterable[report_figures.Captioned]) -> Iterator[str]:
    for i, (drawn, caption) in enumerate(figures):
        if i == 0:
            yield f"<h3>{escape(title)}</h3>"
        source = f"data:image/png;base64,{base64.b64encode(_png(drawn)).decode()}"
        image = f'<img alt="{escape(caption)}" src="{source}">'
        yield f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def _plots(result: StudyResult) -> Iterator[str]:
    """The parameters with the most findings come first."""
    found = result.findings()
    counts = found["parameter"][found["finding"] != UNCHECKED].value_counts()
    names = sorted(result.summary()["parameter"].unique(), key=lambda name: -counts.get(name, 0))
    yield "<p class=note>Bands reach 1.96 Monte Carlo standard errors each way, cell by cell.</p>"
    yield from _figures("Tests", report_figures.of_tests(result))
    for name in names[:_MOST_PARAMETERS]:
        yield from _figures(name, report_figures.of_parameter(result, name))
    if rest := names[_MOST_PARAMETERS:]:
        yield f"<p>Not drawn: {escape(', '.join(rest))}.</p>"


def _flags(result: StudyResult, rows: pd.DataFrame, of_tests: bool) -> list[str]:
    """The findings of each of these numbered rows, in words."""
    found = result.findings()
    found = found[found["measure"].isin(["size", "no_p_value"]) == of_tests]
    flags: dict[tuple[int, str, str], list[str]] = {}
    for row in found[["cell", "estimator", "parameter", "measure", "finding"]].itertuples():
        words = row.measure if row.finding == FAILED else f"{row.measure} {row.finding}"
        words = "fits failed" if words == FAILED else words.replace("_", " ")
        flags.setdefault((row.cell, row.estimator, row.parameter), []).append(words)
    subjects = rows["test" if of_tests else "parameter"]
    keys = zip(rows["cell"], rows["estimator"], subjects, strict=True)
    # A failed fit is a finding of no one parameter, and so of them all.
    return ["; ".join(flags.get(key, []) + flags.get((*key[:2], ""), [])) for key in keys]


def _table(name: str, table: pd.DataFrame, measures: Iterable[str] = ()) -> str:
    """The script builds it from this data, and sets every cell as text."""
    numeric = {*table.select_dtypes("number"), *measures}
    content = {
        "columns": [{"name": column, "numeric": column in numeric} for column in table],
        "rows": [list(map(cell_text, row)) for row in table.itertuples(index=False)],
    }
    # With no "<" in it, nothing can end the element or open a comment.
    data = json.dumps(content, separators=(",", ":")).replace("<", r"\u003c")
    script = f'<script type="application/json">{data}</script>'
    return f'<h3>{name}</h3><div class="table" id="{name.lower()}">{script}</div>'


def _tables(result: StudyResult) -> Iterator[str]:
    summary, tests, failures = result.numbered()
    yield f"<p class=note>{escape(_HOW_TO_FILTER)}</p>"
    yield "<noscript><p>The tables need JavaScript. load_study gives them too.</p></noscript>"

    def flagged(table: pd.DataFrame, after: str, flags: list[str]) -> pd.DataFrame:
        table.insert(table.columns.get_loc(after) + 1, "findings", flags, allow_duplicates=True)
        return table

    first = [name for name in result.measures() if name.startswith(("bias", "mse", "coverage"))]
    measures = list(dict.fromkeys(first + result.measures()))
    table = flagged(result.brief(measures), first[-1], _flags(result, summary, False))
    yield _table("Summary", table, measures)
    if len(tests):
        table = flagged(result.brief_tests(), "failed", _flags(result, tests, True))
        yield _table("Tests", table, ["rejection"])
    if len(failures):
        columns = [*result.varied(), "estimator", "status", "count"]
        yield _table("Failures", result.failures()[columns])


def _extent(result: StudyResult) -> tuple[str, int]:
    """A digest that tells which study this is, and the number of replicates that it holds."""
    study = [result.design | {"versions": None}, result.models(), result.cells().to_csv()]
    cells = result.numbered().summary.drop_duplicates("cell")
    count = int((cells["used"] + cells["failed"]).sum()) if len(cells) else 0
    return hashlib.sha256(json.dumps(study).encode()).hexdigest()[:16], count


def check_target(path: Path, result: StudyResult, force: bool) -> None:
    """A report replaces only a report, and not one of the same study with more replicates."""
    check_replaceable(path, "a study's report", lambda old: _START.match(old.read(_HEAD)), force)
    study, count = _extent(result)

    def is_no_larger(stream: BinaryIO) -> bool:
        old = _EXTENT.search(stream.read(_HEAD))
        return not old or old[1].decode() != study or int(old[2]) <= count

    kind = f"a report of {count:,} replicates or fewer, like this one"
    check_replaceable(path, kind, is_no_larger, force)


def _head(result: StudyResult, title: str, script: str) -> str:
    """The policy lets the page fetch nothing, and run no script but its own."""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    policy += f"script-src 'sha256-{digest}'"
    study, count = _extent(result)
    return (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f'<meta name="jaxbiv-study" content="{study} {count}">'
        f"<title>{title}</title><style>{_resource('report.css')}</style>"
    )


@waiting("Drawing the report")
def page(result: StudyResult) -> str:
    if result.summary().empty:
        raise InputError(f"{result.folder} holds no results yet. Run the study first.")
    title = f"Monte Carlo study: {escape(result.folder.resolve().name)}"
    design = escape(json.dumps(result.design, indent=1))
    script = _resource("report.js")
    parts = [
        '<nav><a href="#findings">Findings</a><a href="#plots">Plots</a>'
        '<a href="#tables">Tables</a></nav>',
        f"<h1>{title}</h1>",
        f"<p class=note>{escape(result.heading())}. {escape('; '.join(result.models()))}.</p>",
        '<section id="findings"><h2>Findings</h2>',
        *map(as_html, result.verdicts(_MOST_GROUPS)),
        f"<p class=note>{escape(RULES)}</p>",
        f"<details><summary>The design</summary><pre>{design}</pre></details></section>",
        '<section id="plots"><h2>Plots</h2>',
        *_plots(result),
        '</section><section id="tables"><h2>Tables</h2>',
        *_tables(result),
        f"</section><script>{script}</script>",
    ]
    body = "\n".join(parts)
    return (
        f'<!doctype html>\n<html lang="en"><head>{_head(result, title, script)}</head>'
        f"<body>\n{body}\n</body></html>\n"
    )
