"""Cox-Snell residuals, for any censoring and for entry times.

Under the model, a side's cumulative hazard from its entry to its lifetime is a unit exponential. So
is that given all that was seen of its partner, whatever that was. The first checks the margins, and
the second the dependence. Under left censoring alone, reversed hazards serve.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxbiv.data.construction import ALL_KINDS
from jaxbiv.data.observation import COMPOSITE, Feature, assumes, has
from jaxbiv.data.pairs import Pairs
from jaxbiv.errors import InputError
from jaxbiv.estimation.record import Record
from jaxbiv.inference.follow_up import way
from jaxbiv.inference.product_limit import observed
from jaxbiv.models.univariate import Bounds, Joint, after, by

if TYPE_CHECKING:
    import pandas as pd


class Residuals(NamedTuple):
    """With the shape (replicates, pairs). Unless `event` holds, the residual exceeds `near`."""

    near: np.ndarray
    event: np.ndarray
    #: The other end of its interval. None where every event's residual is `near`.
    far: np.ndarray | None = None

    @property
    def width(self) -> np.ndarray:
        far = self.near if self.far is None else self.far
        return np.where(self.event, far, self.near) - self.near

    @property
    def mean(self) -> np.ndarray:
        """An event's expected residual within its interval (Farrington 2000), and else `near`."""
        if self.far is None:
            return self.near
        width = np.minimum(self.width, 700.0)
        return (
            self.near + 1 - np.divide(width, np.expm1(width), np.ones_like(width), where=width > 0)
        )


def joint_of(record: Record) -> Joint:
    """Each replicate's fitted distribution, at each of its pairs."""
    p = {name: value[:, None] for name, value in record.solution.params.items()}
    return Joint(record.model.form, record.model.at_rows(p, record.matrices))


@np.errstate(invalid="ignore")
def of_side(data: Pairs, joint: Joint, k: int, given_partner: bool, sign: int | None) -> Residuals:
    truncated = has(data, Feature.ENTRY)
    kinds = {1: frozenset({"right"}), -1: frozenset({"left"}), None: ALL_KINDS}[sign]
    lower, upper = map(np.atleast_2d, data.side(k + 1))
    entry, partner_entry = (np.atleast_2d(data.entries[i]) for i in (k, 1 - k))
    partner = after(partner_entry)
    if given_partner:
        partner = tuple(map(np.atleast_2d, data.side(2 - k)))  # type: ignore[assignment]

    def log(own: Bounds) -> np.ndarray:
        if given_partner or truncated:
            return np.asarray(joint.seen_from(k, own, partner, kinds))
        return np.asarray(joint.log_alone(k, own))

    start = log(after(entry)) if given_partner or truncated else 0.0
    if sign is None:
        return Residuals(start - log(after(lower)), upper < np.inf, start - log(after(upper)))
    time = sign * np.atleast_2d(observed(data, k + 1, sign)[0])
    return Residuals(start - log(after(time) if sign > 0 else by(time)), lower == upper)


@assumes("A residual", COMPOSITE - {Feature.RISKS})
def table(record: Record, given_partner: bool) -> "pd.DataFrame":
    import pandas as pd

    if given_partner and record.model.law.is_singular:
        raise InputError(
            f"Under {record.model.law.name}, a time given its partner's has a point mass, so its "
            "residuals are not exponential. Use given_partner=False, or fit.goodness_of_fit()."
        )
    data, joint = record.data, joint_of(record)
    columns: dict[str, np.ndarray] = {}
    for side in (1, 2):
        own = of_side(data, joint, side - 1, given_partner, way(record.model, data))
        columns |= {f"residual{side}": own.mean[0], f"event{side}": own.event[0].astype(int)}
        if own.far is not None:
            columns |= {f"lower{side}": own.near[0], f"upper{side}": own.far[0]}
    if data.exchangeable:
        # A member is in several pairs, whose weights add up to its own.
        columns["cluster"] = np.fromiter(data.cluster_names, object)[data.cluster]
        columns["weight"] = np.ones(data.n) if data.weights is None else data.weights
    return pd.DataFrame(columns)
