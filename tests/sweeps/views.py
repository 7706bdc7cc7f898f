"""The same pairs, written down in ways that must change no answer."""

import tempfile
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

import jaxbiv as jb

FORMULA = "x + g"
NEW = pd.DataFrame({"x": [35.0, 60.0], "g": ["c", "a"]})


def table(n, seed, shock=np.inf, cured=0.0):
    """Dependent, right-censored pairs with a number `x`, a factor `g` and a `count` for each."""
    random = np.random.default_rng(seed)
    x, g = random.uniform(20, 80, n).round(), np.resize(list("abc"), n)
    clocks = np.log1p(random.exponential(size=(2, n)) / random.gamma(1, size=n))
    times = np.minimum(clocks ** (1 / 1.5) * [[1], [1.4]], shock * random.weibull(1.5, n))
    times = times * np.exp((x - 50) / 100 + 0.2 * (g == "b"))
    times = np.where(random.random((2, n)) < cured, np.inf, times)
    ends = random.uniform(0.5, 6, (2, n))
    (t1, t2), (e1, e2) = np.minimum(times, ends), times < ends
    columns = {"t1": t1, "e1": e1, "t2": t2, "e2": e2, "x": x, "g": g, "id": np.arange(n)}
    return pd.DataFrame(columns | {"count": np.resize([1, 2, 1, 1, 0, 1, 3], n)})


@dataclass(frozen=True, eq=False)
class Case:
    """A table, a model for it, and how its pairs were observed."""

    frame: pd.DataFrame
    law: str = "clayton"
    margin: object = "weibull"
    options: dict = field(default_factory=dict)
    #: The name of a constructor of `Pairs`, or "semi_competing" to cut side 1 short at side 2.
    constructor: str = "right_censored"

    def model(self):
        return jb.model(self.law, self.margin, **{"formula": FORMULA} | self.options)


@dataclass(frozen=True, eq=False)
class View:
    """A case under some changes, with the means to ask and to read answers without them."""

    case: Case
    shuffled: bool = False
    levels: tuple = ("a", "b", "c")
    origin: float = 0.0
    unit: float = 1.0
    unit_of_x: float = 1.0
    counted: bool = False
    swapped: bool = False
    batch: bool = False
    saved: bool = False

    def of(self, **changes):
        """The same view of the case with these fields changed."""
        return replace(self, case=replace(self.case, **changes))

    def covariates(self, frame):
        labels = frame["g"].map(dict(zip("abc", self.levels, strict=True)))
        return pd.DataFrame({"x": (frame["x"] + self.origin) * self.unit_of_x, "g": labels})

    @property
    def new(self):
        return self.covariates(NEW)

    @property
    def sides(self):
        return (2, 1) if self.swapped else (1, 2)

    def times(self, t1, t2):
        both = [np.multiply(t1, self.unit), np.multiply(t2, self.unit)]
        return dict(zip(("t1", "t2"), self.in_order(both), strict=True))

    def in_order(self, both):
        return both[::-1] if self.swapped else both

    @cached_property
    def rows(self):
        frame = self.case.frame
        if not self.counted:
            frame = frame.loc[frame.index.repeat(frame["count"])].assign(count=1)
        frame = frame.sample(frac=1, random_state=0) if self.shuffled else frame
        return frame.reset_index(drop=True)

    def by_pair(self, values):
        """From a value for each row to one for each pair that counts, in the order of the ids."""
        kept = self.rows[self.rows["count"] > 0].drop_duplicates("id").sort_values("id")
        return np.asarray(values)[kept.index]

    def _pairs(self, powers):
        rows = self.rows
        sides = [(rows[f"t{k}"].to_numpy(), rows[f"e{k}"].to_numpy()) for k in self.sides]
        columns = [a for t, e in sides for a in (t**powers * self.unit, e | (0 * powers > 0))]
        weights = rows["count"].to_numpy() * np.asarray(rows.get("weight", 1))
        options = {"weights": weights} if (weights != 1).any() else {}
        options |= {"cluster": rows["cluster"].to_numpy()} if "cluster" in rows else {}
        columns = columns[::2] if self.case.constructor == "complete" else columns
        return getattr(jb.Pairs, self.case.constructor)(*columns, self.covariates(rows), **options)

    @cached_property
    def samples(self):
        """What estimators get: the sample, or a batch in which it comes after another."""
        return self._pairs(np.array([[1.2], [1.0]])) if self.batch else self.data

    @cached_property
    def data(self):
        if self.saved:
            return self.fit.data
        return self.samples.replicate(1) if self.batch else self._pairs(1.0)

    @cached_property
    def model(self):
        return self.case.model()

    @cached_property
    def fit(self):
        if not self.saved:
            return jb.fit(self.model, self.data)
        with tempfile.TemporaryDirectory() as folder:
            jb.fit(self.model, self._pairs(1.0)).save(Path(folder) / "fit.json")
            return jb.load_fit(Path(folder) / "fit.json")

    @cached_property
    def fits(self):
        if not self.batch:
            return self.fit
        # A batch has one model, whose default knots and cuts pool its replicates.
        has_knots = not self.model.margins[0].is_adapted
        return jb.fit_batch(self.fit.model if has_knots else self.model, self.samples)

    def one(self, values):
        """The sample's part of a result for `samples`."""
        if not self.batch:
            return values
        if isinstance(values, dict):
            return {name: self.one(value) for name, value in values.items()}
        return values.xs(1) if isinstance(values, pd.DataFrame) else np.asarray(values)[1]

    def comparable(self, names):
        """Those parameters that these changes at most rename or multiply, with their factors."""
        factors = {"theta": 1.0, "alpha": 1.0, "b[x]": self.unit_of_x}
        for k in self.sides:
            factors |= {f"b{k}[x]": self.unit_of_x, f"sigma{k}": 1.0}
            factors |= {f"shape{k}": 1.0} if self.case.margin == "weibull" else {}
            factors |= {f"cure{k}": 1.0}
        return pd.Series({name: value for name, value in factors.items() if name in names})

    def parameters(self, values):
        """The comparable rows of a table, or entries of a dict."""
        values = pd.DataFrame({"value": values}) if isinstance(values, dict) else values
        factors = self.comparable(values.index)
        return values.select_dtypes("number").loc[factors.index].mul(factors, axis=0)

    def covariance(self, cov, names):
        factors = self.comparable(names)
        cov = pd.DataFrame(np.asarray(cov), names, names).loc[factors.index, factors.index]
        return cov * np.outer(factors, factors)

    @property
    def jacobian(self):
        """What the unit of time takes from the log-likelihood."""
        rows = self.rows
        events = rows["e1"] * 1 + (rows["e2"] & ~(self.on_a_line & rows["e1"])) * 1
        weights = rows["count"] * rows.get("weight", 1)
        return np.log(self.unit) * (weights @ events)

    @property
    def mean_weight(self):
        """Of the survey weights, which information criteria scale to 1."""
        return np.mean(self.rows.get("weight", 1))

    @property
    def on_a_line(self):
        return (self.rows["t1"] == self.rows["t2"]) & (self.case.law == "marshall_olkin")


CHANGES = {
    "order of rows": {"shuffled": True},
    "names of levels": {"levels": ("placebo", "drug", "both")},
    "origin of a covariate": {"origin": 1950.0},
    "units": {"unit": 365.25, "unit_of_x": 1e-3},
    "weights as repeated rows": {"counted": True},
    "swapped sides": {"swapped": True},
    "batch": {"batch": True},
    "saved": {"saved": True},
}
