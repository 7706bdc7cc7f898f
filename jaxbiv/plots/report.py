"""A study as one HTML page that needs no other file, and runs no script."""

import base64
import html
import io
import json
from collections.abc import Iterable, Iterator

import pandas as pd
from matplotlib.figure import Figure

from jaxbiv.errors import InputError
from jaxbiv.export import cell_text
from jaxbiv.plots import studies
from jaxbiv.plots.style import figure
from jaxbiv.progress import waiting
from jaxbiv.studies.results import StudyResult

_MOST_PANELS, _MOST_PARAMETERS = 5, 12
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; margin: 2em auto; max-width: 76em; padding: 0 1em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2em .7em; text-align: right; white-space: nowrap }
th { position: sticky; top: 0; background: #fff; box-shadow: 0 1px #333 }
tr:nth-child(even) { background: #f4f4f4 }
div { max-height: 34em; overflow: auto } img { max-width: 100% } pre { white-space: pre-wrap }
"""


def _table(table: pd.DataFrame) -> str:
    def row(tag: str, cells: Iterable[object]) -> str:
        return (
            "<tr>" + "".join(f"<{tag}>{html.escape(cell_text(c))}</{tag}>" for c in cells) + "</tr>"
        )

    body = "\n".join(row("td", cells) for cells in table.itertuples(index=False))
    return f"<div><table>{row('th', table.columns)}\n{body}</table></div>"


def _image(drawn: Figure, text: str) -> str:
    content = io.BytesIO()
    drawn.savefig(content, format="png", dpi=90, metadata={"Software": None})
    encoded = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{html.escape(text)}" src="data:image/png;base64,{encoded}">'


def _figures(result: StudyResult, parameter: str) -> Iterator[str]:
    """Bias, MSE and coverage along the main axis, a row for each value of a second one."""
    grid, varied = result.cells(), result.varied()
    x = "n" if "n" in varied or not varied else varied[0]
    others = [name for name in varied if name != x]
    split = others[0] if len(others) > 1 and grid[others[0]].nunique() <= _MOST_PANELS else None
    summary = result.summary()
    present = summary[summary["parameter"] == parameter]
    for value in present[split].dropna().unique() if split else [None]:
        drawn, where = figure((13, 3.3)), {split: value} if split else {}
        for ax, measure in zip(drawn.subplots(1, 3), ("bias", "mse", "coverage"), strict=True):
            studies.performance(result, parameter, measure, x=x, where=where, ax=ax)
            if measure != "coverage" and (legend := ax.get_legend()):
                legend.remove()
        yield f"<p>{html.escape(f'{split} = {cell_text(value)}')}</p>" if split else ""
        yield _image(drawn, f"Bias, MSE and coverage of {parameter}")
    drawn = figure((5.2, 3.0))
    try:
        studies.estimates(result, parameter, len(grid) - 1, ax=drawn.subplots())
    except InputError:
        return
    place = ", ".join(f"{name} = {cell_text(grid[name].iloc[-1])}" for name in varied or ["n"])
    yield f"<p>Estimates at {html.escape(place)}</p>{_image(drawn, f'Estimates of {parameter}')}"


@waiting("Drawing the report")
def page(result: StudyResult) -> str:
    summary = result.summary()
    if summary.empty:
        raise InputError(f"{result.folder} holds no results yet. Run the study first.")
    measures = result.measures()
    parts = [
        f"<h1>Monte Carlo study: {html.escape(result.folder.resolve().name)}</h1>",
        f"<p>{html.escape(', '.join(result.models()))}. "
        "Brackets hold Monte Carlo standard errors, and",
        "bands are 1.96 of them wide on each side. Failed replicates are counted and left out.</p>",
        "<h2>Summary</h2>",
        _table(result.brief(measures)),
    ]
    for title, table in (("Tests", result.tests()), ("Failed replicates", result.failures())):
        if len(table):
            parts += [f"<h2>{title}</h2>", _table(table)]
    names = summary["parameter"].unique()
    for parameter in names[:_MOST_PARAMETERS]:
        parts += [f"<h2>{html.escape(parameter)}</h2>", *_figures(result, parameter)]
    if len(names) > _MOST_PARAMETERS:
        parts.append(f"<p>Only the first {_MOST_PARAMETERS} parameters are drawn.</p>")
    parts += ["<h2>Design</h2>", f"<pre>{html.escape(json.dumps(result.design))}</pre>"]
    head = f'<meta charset="utf-8"><title>Monte Carlo study</title><style>{_STYLE}</style>'
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n'
        + "\n".join(parts)
        + "\n</body></html>\n"
    )
