"""The data sets that ship with the package. Each one's help gives its source."""

from importlib import resources

import pandas as pd

from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import check_names

__all__ = ["colon", "diabetic", "dmba", "kidney"]


def _table(name: str) -> pd.DataFrame:
    with (resources.files(__name__) / f"{name}.csv").open("rb") as stream:
        return pd.read_csv(stream)


def colon() -> Pairs:
    """Years to recurrence (side 1) and to death (side 2) after surgery for colon cancer.

    From Moertel and others (1990), N Engl J Med 322, as in R's survival package.

    Returns:
        `Pairs` of 929 patients, as semi-competing risks. The covariates are the treatment `rx`
        ("Obs", "Lev" or "Lev+5FU"), `sex` (1 for male), `age`, and `node4` (more than four
        positive nodes).
    """
    table = _table("colon")
    table["rx"] = pd.Categorical(table["rx"], ["Obs", "Lev", "Lev+5FU"])
    recurrence, death = table["recurrence"] / 365.25, table["death"] / 365.25
    covariates = table[["rx", "sex", "age", "node4"]]
    return Pairs.semi_competing(recurrence, table["recurred"], death, table["died"], covariates)


def diabetic() -> Pairs:
    """Years to blindness in the untreated eye (side 1) and the eye treated by laser (side 2).

    From the Diabetic Retinopathy Study: Huster, Brookmeyer and Self (1989), Biometrics 45, as in
    R's survival package.

    Returns:
        Right-censored `Pairs` of 197 patients. The covariates are `age` at diagnosis, `adult` (age
        20 or more) and `laser`, and for each eye `trt`, `eye` and `risk`. In this copy `laser`
        follows `adult` exactly, so the two cannot be told apart.
    """
    table = _table("diabetic")
    table = table.assign(time=table["time"] / 12, adult=(table["age"] >= 20).astype(int))
    return Pairs.from_long(table, id="id", member="trt", time="time", event="status")


def dmba(group: str | None = None) -> Pairs:
    """First (side 1) and second (side 2) tumour times, simulated by Han (2006, Table 4.9).

    Args:
        group: "control" or "treated", or None for both.

    Returns:
        Uncensored `Pairs`, 30 in each group, with the covariate `group`.
    """
    table = _table("dmba")
    if group is not None:
        check_names("group", [group], table["group"].unique())
        table = table[table["group"] == group]
    return Pairs.complete(table["first"], table["second"], covariates=table[["group"]])


def kidney() -> Pairs:
    """Days to infection at the first (side 1) and second (side 2) insertion of a catheter.

    From McGilchrist and Aisbett (1991), Biometrics 47, as in R's survival package.

    Returns:
        Right-censored `Pairs` of 38 patients on dialysis. The covariates are `age`, `female` (0 or
        1) and `disease` ("Other", "GN", "AN" or "PKD").
    """
    table = _table("kidney").eval("female = sex - 1")
    table["disease"] = pd.Categorical(table["disease"], ["Other", "GN", "AN", "PKD"])
    return Pairs.from_long(table, row_order=True, covariates=["age", "female", "disease"])


def __dir__() -> list[str]:
    return __all__
