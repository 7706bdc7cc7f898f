"""What the commands do. One that returns False has run, but found no estimates."""

import gc
import io
import json
import math
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import jaxbiv as jb
from jaxbiv import export
from jaxbiv.cli import outputs
from jaxbiv.cli.terminal import printable, say
from jaxbiv.display import as_text
from jaxbiv.errors import InputError, optional
from jaxbiv.files import check_replaceable, is_stream, write_atomically
from jaxbiv.margins.cures import CURES
from jaxbiv.models.build import cure_names
from jaxbiv.results import printing, storage
from jaxbiv.runtime.devices import start_only_the_cpu
from jaxbiv.simulation import schemes
from jaxbiv.simulation.risks import from_settings

if TYPE_CHECKING:
    import pandas as pd


def _finite(value: object) -> object:
    """`value` with null for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str) else None


def _show(as_json: bool, document: Callable[[], object], text: Callable[[], str]) -> None:
    """Print one of the two; each is a function, so that only that one is worked out."""
    print(json.dumps(_finite(document()), indent=1) if as_json else printable(text()))


def _listed(values: list[str] | None) -> list[str]:
    """Repeated or comma-separated values. A comma inside brackets does not separate."""
    return [part.strip() for value in values or () for part in re.split(r",(?![^(]*\))", value)]


def _assignments(
    option: str, values: list[str] | None, convert: Callable[[str], object] = float
) -> dict[str, Any]:
    try:
        pairs = [item.rsplit("=", 1) for item in _listed(values)]
        found = {name.strip(): convert(value) for name, value in pairs}
    except ValueError:
        raise InputError(f"--{option} takes NAME=VALUE, not {' '.join(values or ())!r}.") from None
    if len(found) < len(pairs):
        raise InputError(f"--{option} takes each name once, not {' '.join(values or ())!r}.")
    return found


def _formulas(values: list[str] | None) -> dict[str, str]:
    """A formula may itself hold commas and equals signs, so each value is split once."""
    formulas = {}
    for value in values or ():
        name, _, formula = (part.strip() for part in value.partition("="))
        if not formula or name in formulas:
            raise InputError(
                f"--parameter-formula takes NAME=FORMULA, once for each name, not {value!r}."
            )
        formulas[name] = formula
    return formulas


def _cure(given: str | None) -> tuple[str | None, str | None]:
    names = _listed([given or "none"])
    return cure_names(names if len(names) > 1 else names[0])


def _model(
    dependence: str, margin: str, cure: str | None, cuts: str | None, **options: Any
) -> "jb.Model":
    margins: list[Any] = _listed([margin])
    if cuts and "piecewise" not in margins:
        raise InputError("--cuts needs --margin piecewise.")
    if cuts:
        stated = {"name": "piecewise", "cuts": _listed([cuts])}
        margins = [stated if name == "piecewise" else name for name in margins]
    given = {key: value for key, value in options.items() if value is not None}
    return jb.model(dependence, margins if margins[1:] else margins[0], cure=_cure(cure), **given)


def _pairs(file: Path, covariates: list[str] | None, **columns: Any) -> "jb.Pairs":
    given = {name: value for name, value in columns.items() if value is not None}
    return jb.read_pairs(file, covariates=_listed(covariates) or None, **given)


def _scheme(name: str, fraction: float, risks: str | None) -> schemes.Scheme | None:
    stated = {"scheme": name, "risks": risks}
    return from_settings(stated | ({} if name == "none" else {"fraction": fraction}))


def fit(
    file: Path,
    columns: dict[str, Any],
    parameter_formula: list[str] | None,
    fixed: list[str] | None,
    equal: list[str] | None,
    interval: str,
    level: float,
    cox: bool,
    baseline: str | None,
    bayes: bool,
    prior: list[str] | None,
    draws: int,
    chains: int,
    seed: int,
    save: Path | None,
    identifiers: bool,
    plot: Path | None,
    force: bool,
    as_json: bool,
    **settings: Any,
) -> bool:
    if (prior and not bayes) or (save and bayes):
        raise InputError("--prior needs --bayes, and --save is for fits without it.")
    if baseline and not cox:
        raise InputError("--baseline needs --cox.")
    if cox and (bayes or save):
        raise InputError("--cox takes neither --bayes nor --save. For its results, use --json.")
    if identifiers and not save:
        raise InputError("--identifiers needs --save.")
    if plot and not plot.suffix and (plot.is_dir() or not plot.exists()):
        plot = Path(f"{plot}.png")
    outputs.check_places({"--save": save, "--plot": plot}, [file])
    if save:
        storage.check_target(save, force)
    if plot:
        outputs.check_plot(plot, force, outputs.is_of_our_size)
    groups = [_listed([group]) for group in equal or ()]
    cox_ties = (settings.pop("ties") if cox else None) or "efron"
    model = _model(
        **settings,
        fixed=_assignments("fixed", fixed),
        equal=groups,
        parameter_formulas=_formulas(parameter_formula),
    )
    data = _pairs(file, **columns)
    if save and not identifiers:
        storage.check_anonymous(model, data)
    found: Any
    if bayes:
        priors = _assignments("prior", prior, str)
        found = jb.posterior(model, data, priors, draws=draws, chains=chains, seed=seed)
        _show(as_json, lambda: _posterior_document(found, level), lambda: found.report(level))
    elif cox:
        found = jb.estimators.cox(model, data, baseline, cox_ties)
        _show(
            as_json,
            lambda: _fit_document(found, found.summary(level, interval)),
            lambda: found.report(level, interval),
        )
    else:
        found = jb.fit(model, data)
        extra = {"seed": seed} if "bootstrap" in interval else {}
        _show(
            as_json,
            lambda: _fit_document(found, found.summary(level, interval, **extra)),
            lambda: as_text(printing.report(found.record, interval, level, "", **extra)),
        )
    if plot and found.converged:
        image = _image(found, level, plot)
        outputs.check_plot(plot, force, lambda old: old == image)
    if save:
        try:
            found.save(save, identifiers=identifiers, force=force)
        except InputError as error:
            if found.converged:
                raise
            # The exit code stays that of a failed fit.
            say("error", error)
    if plot and found.converged:
        write_atomically(plot, outputs.marked_plot(image, outputs.image_format(plot)))
    return found.converged


def _image(found: Any, level: float, path: Path) -> bytes:
    drawn, image = jb.plots.figure(), io.BytesIO()
    curves = jb.plots.incidence if found.data.risks else jb.plots.survival
    try:
        curves(found, level=level, ax=drawn.subplots())
        drawn.savefig(image, format=outputs.image_format(path), dpi=outputs.DPI)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return image.getvalue()


def _outcome(found: "jb.Fit | jb.Posterior") -> dict[str, Any]:
    status = {"status": int(found.status), "status_name": found.status.name.lower()}
    fitted = {"model": found.model.name, "pairs": found.data.n, "members": found.data.members}
    return status | {"converged": found.converged} | fitted


def _fit_document(found: "jb.Fit", table: "pd.DataFrame") -> dict[str, Any]:
    names = ("params", "loglik", "aic", "bic", "on_bound")
    limits = table[["stderr", "lower", "upper"]].to_dict()
    own = {name: getattr(found, name, None) for name in names} | {"message": found.record.message}
    return own | limits | _outcome(found)


def _posterior_document(found: "jb.Posterior", level: float) -> dict[str, Any]:
    table = found.summary(level).to_dict()
    scores = {}
    if found.converged:
        scores = {"dic": found.dic, "p_d": found.p_d, "waic": found.waic.deviance}
    head = {"params": table["mean"], "stderr": table["sd"], "loglik": None, "aic": None}
    return head | table | scores | {"divergences": found.divergences} | _outcome(found)


def compare(
    file: Path,
    columns: dict[str, Any],
    dependence: list[str] | None,
    margin: list[str] | None,
    parameter_formula: list[str] | None,
    cure: str | None,
    latex: bool,
    as_json: bool,
    **options: Any,
) -> bool:
    chosen: dict[str, Any] = {
        key: _listed(given) for key, given in (("laws", dependence), ("margins", margin)) if given
    }
    data = _pairs(file, **columns)
    table = jb.compare(
        data, **chosen, **options, cure=_cure(cure), parameter_formulas=_formulas(parameter_formula)
    )
    plain = table.drop(columns="fit")
    good = plain[plain["status"] == "converged"].drop(columns="status").reset_index(drop=True)
    _show(
        as_json,
        lambda: plain.to_dict("records"),
        lambda: export.to_latex(good) if latex else repr(table),
    )
    return not good.empty


def simulate(
    truth: list[str],
    n: int,
    censoring: str,
    fraction: float,
    risks: str | None,
    replicates: int | None,
    seed: int,
    out: Path | None,
    force: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    def is_of_this_size(stream: BinaryIO) -> bool:
        if as_json:
            return stream.read(2) == b'{"'
        return sum(1 for _ in stream) == n * (replicates or 1) + 1

    outputs.check_places({"--out": out})
    if out:
        outputs.check_sample(out, force, is_of_this_size)
    scheme = _scheme(censoring, fraction, risks)
    data = jb.simulate(
        seed, _model(**settings), _assignments("truth", truth), n, replicates, scheme
    )
    table = data.to_frame()
    content = json.dumps(_finite(table.to_dict("list"))).encode() if as_json else export.csv(table)
    if out:
        outputs.check_sample(out, force, lambda stream: stream.read() == content)
        write_atomically(out, content if is_stream(out) else outputs.marked_sample(content))
    else:
        sys.stdout.write(content.decode())


def _show_study(result: "jb.StudyResult", as_json: bool) -> None:
    def document() -> dict[str, Any]:
        names = ("summary", "tests", "failures", "findings")
        tables = {name: getattr(result, name)().to_dict("records") for name in names}
        return tables | {"computed": result.computed}

    wrote = f"Wrote {result.folder / 'summary.csv'}. For plots: jaxbiv report {result.folder}"
    _show(as_json, document, lambda: f"{result!r}\n\n{wrote}")


def study(
    file: Path,
    out: Path | None,
    scheduler: str | None,
    shard: str | None,
    dry_run: bool,
    quiet: bool,
    as_json: bool,
) -> None:
    from jaxbiv.cli import study_file
    from jaxbiv.studies.runner import run_study

    if scheduler:
        start_only_the_cpu()
    design = study_file.read(file).sharded(shard)
    if dry_run:
        size = design.describe()
        share = f", in shard {design.shard}," if shard else ""
        text = (
            f"{'At most ' * bool(design.precision)}{size['cells']:,} cells x "
            f"{size['replicates']:,} replicates x {size['estimators']} estimator(s){share} = "
            f"{size['fits']:,} fits\n"
            f"About {size['memory_mb']:,} MB of memory, and {size['disk_mb']:,} MB of disk"
        )
        return _show(as_json, lambda: size, lambda: text)
    if out is None:
        raise InputError("Give a folder for the results, with --out DIR.")
    with ExitStack() as stack:
        client = scheduler and stack.enter_context(
            optional("distributed", "dask").Client(scheduler, set_as_default=False)
        )
        result = run_study(design, out, client or None, progress=not quiet)
    if not design.shard:
        return _show_study(result, as_json)
    done = f"Shard {design.shard} is complete in {out}. Join all the shards with `jaxbiv merge`."
    _show(as_json, lambda: {"shard": str(design.shard), "computed": result.computed}, lambda: done)


def merge(out: Path, parts: list[Path], as_json: bool) -> None:
    _show_study(jb.merge(out, parts), as_json)


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.strip()


def sample_size(
    truth: list[str],
    test: str | None,
    null: list[str] | None,
    covariate: list[str] | None,
    censoring: str,
    fraction: float,
    risks: str | None,
    quiet: bool,
    as_json: bool,
    **options: Any,
) -> None:
    of_model = (
        "dependence",
        "margin",
        "cure",
        "ratio",
        "df",
        "cuts",
        "formula",
        "effect",
        "shared",
    )
    model = _model(**{name: options.pop(name) for name in of_model})
    if test or null:
        stated = null not in (None, [], ["independence"])
        values = _assignments("null", null, _number_or_name) if stated else "independence"
        options["test"] = {"test": test or "lr", "null": values}
    found = jb.sample_size(
        model,
        _assignments("truth", truth),
        _scheme(censoring, fraction, risks),
        covariates=_assignments("covariate", covariate, str) or None,
        progress=False if quiet else None,
        **options,
    )
    names = ("n", "mcse", "measure", "target", "achieved", "achieved_mcse")
    rest = {"computed": found.study.computed, "table": found.table.to_dict("records")}
    _show(
        as_json,
        lambda: {name: getattr(found, name) for name in names} | rest,
        lambda: repr(found),
    )


def report(folder: Path, out: Path | None, latex: Path | None, force: bool, as_json: bool) -> None:
    from jaxbiv.plots.report import check_target, page

    # Drawing sets off many collections, and each would walk all that JAX and Matplotlib imported.
    gc.freeze()
    result, target = jb.load_study(folder), out or folder / "report.html"
    outputs.check_places({"--out": target, "--latex": latex}, outputs.files_of_study(folder))
    if latex:
        check_replaceable(latex, "a study's LaTeX table", outputs.is_summary_table, force)
    check_target(target, result, force)
    write_atomically(target, page(result).encode())
    if latex:
        write_atomically(latex, result.to_latex().encode())
    written = [str(path) for path in (target, latex) if path]
    _show(as_json, lambda: {"written": written}, lambda: f"Wrote {' and '.join(written)}")


def models(as_json: bool) -> None:
    listing: dict[str, Any] = {
        kind: {
            name: {
                "formula": family.formula,
                "parameters": {p.name: p.range for p in family().parameters},
            }
            for name, family in table.items()
        }
        for kind, table in (("laws", jb.laws.LAWS), ("margins", jb.margins.MARGINS))
    }
    lines = []
    for kind, families in listing.items():
        lines.append(f"{kind.capitalize()}:")
        for name, about in families.items():
            ranges = ", ".join(f"{key} in {span}" for key, span in about["parameters"].items())
            lines += [f"  {name}: {about['formula']}", f"      {ranges or 'no parameters'}"]
    names = list(schemes.SCHEMES)
    lines += [
        "Margins that give F0 are for dprh alone. "
        "Add 90, 180 or 270 to a copula's name to rotate it."
    ]
    lines += [f"Cure model {name}: {own.formula}" for name, own in CURES.items()]
    lines += [f"Censoring schemes: {', '.join(names)}"]
    _show(as_json, lambda: listing | {"censoring": names}, lambda: "\n".join(lines))
