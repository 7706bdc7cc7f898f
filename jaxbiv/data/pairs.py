"""`Pairs`: two times per unit, each known to lie in an interval."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxbiv import checks
from jaxbiv.data.arguments import ARGUMENTS
from jaxbiv.data.construction import ALL_KINDS, Options, between, by_cause, kinds_of, timed
from jaxbiv.data.covariates import Covariates, CovariateSource, Side
from jaxbiv.data.frames import wide_frame
from jaxbiv.display import Displayed, Part
from jaxbiv.errors import InputError
from jaxbiv.parameters import Real
from jaxbiv.public import described
from jaxbiv.reading.columns import Frame
from jaxbiv.reading.record import PairColumns

if TYPE_CHECKING:
    import pandas as pd

PATTERNS = ("exact", "right", "left", "interval")
# A notebook shows this many pairs.
_SHOWN = 6


class _Usual(str):
    """A header that is an argument's default. Unlike one that a user names, it is searched for."""


_TIME, _STATUS = _Usual("time"), _Usual("status")


@partial(
    jax.tree_util.register_dataclass,
    data_fields=[
        *("lower1", "upper1", "lower2", "upper2", "covariates"),
        *("entry1", "entry2", "weights", "cluster"),
    ],
    meta_fields=["kinds", "risks", "cluster_names", "exchangeable"],
    # Mere labels must not stop two samples from being stacked, or from sharing a program.
    drop_fields=["members", "ids"],
)
@described(**ARGUMENTS)
@dataclass(frozen=True, eq=False, repr=False)
class Pairs(Displayed):
    """An immutable pytree of paired observations. Build one with a class method, or `read_pairs`.

    A time is exact (t, t), right-censored (t, inf), left-censored (-inf, t) or in (lower, upper].
    Arrays have the shape (pairs,), or for a batch (replicates, pairs).

    Attributes:
        lower1, upper1: The bounds of side 1's times.
        lower2, upper2: Those of side 2's.
        covariates: A mapping from a name to a column, or to two where the sides differ; or None.
        entry1, entry2: The entry times, or None without truncation.
        weights: How many times each pair counts, or None where each counts once.
        risks: "semi_competing" or "competing", where an event censors its partner; or None.
        cluster: Each pair's position in `cluster_names`, or None without clusters.
        cluster_names: The clusters' labels, sorted.
        members: For a long table, which member each side is, such as ("trt = 0", "trt = 1").

    Example:
        >>> eyes = jb.datasets.diabetic()
        >>> eyes.n, eyes.members
        (197, ('trt = 0', 'trt = 1'))
    """

    _public = (
        *("complete", "right_censored", "left_censored", "intervals", "semi_competing"),
        *("competing", "from_long", "from_clusters", "lower1", "upper1", "lower2", "upper2"),
        *("covariates", "entry1", "entry2", "weights", "risks", "cluster", "cluster_names"),
        *("members", "n", "shape", "patterns", "replicate", "take", "to_frame"),
    )

    lower1: Real
    upper1: Real
    lower2: Real
    upper2: Real
    covariates: Covariates | None = None
    entry1: Real = None
    entry2: Real = None
    weights: Real = None
    kinds: frozenset[str] = ALL_KINDS
    risks: str | None = None
    cluster: Real = None
    cluster_names: tuple[object, ...] = ()
    #: Whether the rows pair up the members of clusters, whose order is arbitrary.
    exchangeable: bool = False
    members: tuple[str, str] | None = None
    #: Each pair's id in a long table or a pandas index, to match markers by. It is never saved.
    ids: Real = None

    @classmethod
    def complete(
        cls,
        t1: ArrayLike,
        t2: ArrayLike,
        covariates: CovariateSource | None = None,
        *,
        entry1: ArrayLike | None = None,
        entry2: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
        signed: bool = False,
        check: bool = True,
    ) -> Pairs:
        """Both times observed.

        Returns:
            The checked pairs.
        """
        options = Options(covariates, entry1, entry2, weights, signed, check, cluster=cluster)
        return cls(**timed(None, {"t1": t1, "t2": t2}, {}, options))

    @classmethod
    def right_censored(
        cls,
        t1: ArrayLike,
        event1: ArrayLike,
        t2: ArrayLike,
        event2: ArrayLike,
        covariates: CovariateSource | None = None,
        entry1: ArrayLike | None = None,
        entry2: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
        signed: bool = False,
        check: bool = True,
    ) -> Pairs:
        """Times with flags, where a censored unit outlived its time.

        Returns:
            The checked pairs.

        Example:
            >>> pairs = jb.Pairs.right_censored([2.0, 5.0], [1, 0], [3.5, 1.0], [1, 1])
            >>> pairs.upper1.tolist()
            [2.0, inf]
        """
        options = Options(covariates, entry1, entry2, weights, signed, check, cluster=cluster)
        return cls(
            **timed("right", {"t1": t1, "t2": t2}, {"event1": event1, "event2": event2}, options)
        )

    @classmethod
    def left_censored(
        cls,
        t1: ArrayLike,
        event1: ArrayLike,
        t2: ArrayLike,
        event2: ArrayLike,
        covariates: CovariateSource | None = None,
        *,
        entry1: ArrayLike | None = None,
        entry2: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
        signed: bool = False,
        check: bool = True,
    ) -> Pairs:
        """Times with flags, where a censored unit had failed by its time.

        Returns:
            The checked pairs.
        """
        options = Options(covariates, entry1, entry2, weights, signed, check, cluster=cluster)
        return cls(
            **timed("left", {"t1": t1, "t2": t2}, {"event1": event1, "event2": event2}, options)
        )

    @classmethod
    def intervals(
        cls,
        lower1: ArrayLike,
        upper1: ArrayLike,
        lower2: ArrayLike,
        upper2: ArrayLike,
        covariates: CovariateSource | None = None,
        *,
        entry1: ArrayLike | None = None,
        entry2: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
        signed: bool = False,
        check: bool = True,
    ) -> Pairs:
        """The general form, with any mix of exact, right-, left- and interval-censored times.

        Args:
            lower1, upper1: Side 1's time lies in (lower1, upper1]. Equal bounds give an exact time,
                an upper one of inf right censoring, and a lower one of 0 or -inf left censoring.
            lower2, upper2: The same for side 2.

        Returns:
            The checked pairs.

        Example:
            >>> jb.Pairs.intervals([1, 0], [2, 3], [4, 2], [np.inf, 2]).patterns()
            {('left', 'exact'): 1, ('interval', 'right'): 1}
        """
        options = Options(covariates, entry1, entry2, weights, signed, check, cluster=cluster)
        return cls(**between((lower1, upper1, lower2, upper2), options))

    @classmethod
    def semi_competing(
        cls,
        t1: ArrayLike,
        event1: ArrayLike,
        t2: ArrayLike,
        event2: ArrayLike,
        covariates: CovariateSource | None = None,
        *,
        entry1: ArrayLike | None = None,
        entry2: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
        signed: bool = False,
        check: bool = True,
    ) -> Pairs:
        """Progression (side 1) and death (side 2): death censors progression, but not the reverse.

        Both times count from the same start. A death at t with no progression is (t, 0, t, 1).

        Returns:
            The checked pairs, whose `risks` are "semi_competing".
        """
        options = Options(
            covariates, entry1, entry2, weights, signed, check, "semi_competing", cluster=cluster
        )
        flags = {"event1": event1, "event2": event2}
        return cls(**timed("right", {"t1": t1, "t2": t2}, flags, options))

    @classmethod
    def competing(
        cls,
        time: ArrayLike,
        cause: ArrayLike,
        covariates: CovariateSource | None = None,
        *,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
        signed: bool = False,
        check: bool = True,
    ) -> Pairs:
        """Two causes of failure, of which only the first is seen.

        Args:
            time: Each unit's time, with the shape (units,) or (replicates, units).
            cause: 1 or 2, and 0 for a unit that outlived its time.
            entry: Each unit's entry time, under left truncation.

        Returns:
            The checked pairs, with a side for each cause. Their `risks` are "competing".
        """
        options = Options(
            covariates, entry, entry, weights, signed, check, "competing", cluster=cluster
        )
        return cls(**by_cause(time, cause, options))

    @classmethod
    def from_long(
        cls,
        frame: Frame,
        id: str = "id",
        member: str | None = None,
        time: str | None = _TIME,
        event: str | None = _STATUS,
        *,
        decimal: str | None = None,
        **options: object,
    ) -> Pairs:
        """From a table with one row per member, read as `read_pairs` reads a long table.

        Columns called member, entry, weights and cluster have those roles, unless `covariates`
        lists them. The other columns become covariates.

        Args:
            member: The column whose two values, in sorted order, are sides 1 and 2. A table
                without one needs `row_order=True`, or `from_clusters`.
            decimal: "." or ",", for numbers that are held as text. By default it is detected.
            **options: The columns `lower` and `upper` for intervals, `entry` and `weights`, and the
                other options of `read_pairs`.

        Returns:
            The checked pairs, in the order of their ids.

        Example:
            >>> table = {"id": [1, 1], "eye": ["right", "left"], "time": [4, 7], "status": [1, 0]}
            >>> jb.Pairs.from_long(table, member="eye").members
            ('eye = left', 'eye = right')
        """
        # These import pandas, which the other constructors do without.
        from jaxbiv.reading import roles, tables

        named = {"id": id, "member": member, "time": time, "event": event}
        named = {role: name for role, name in named.items() if not isinstance(name, _Usual)}
        stated = roles.Options.of(named | options)
        return pairs_from_columns(tables.read_frame(frame, stated, decimal=decimal))

    @classmethod
    def from_clusters(
        cls,
        frame: Frame,
        id: str = "id",
        time: str | None = _TIME,
        event: str | None = _STATUS,
        *,
        member: str | None = None,
        **options: Any,
    ) -> Pairs:
        """From a table with one row per member, and any number of members for each `id`.

        Every two members of a cluster of m make a pair of weight 1/(m - 1), and a lone member makes
        one whose partner is unseen. A fit gives all members one margin and one set of effects.

        Args:
            member: With this column, each id is a pair with two sides, of which one may be missing.
            **options: Those of `from_long`.

        Returns:
            The checked pairs, with each id as a cluster.
        """
        return cls.from_long(frame, id, member, time, event, from_clusters=True, **options)

    @property
    def bounds(self) -> tuple[Real, Real, Real, Real]:
        return self.lower1, self.upper1, self.lower2, self.upper2

    @property
    def entries(self) -> np.ndarray:
        """Each side's entry times on a first axis, with -inf for none."""
        if self.entry1 is None:
            return np.broadcast_to(-np.inf, (2, *self.shape))
        given = np.array([self.entry1, self.entry2])
        return np.where(given == 0, -np.inf, given)

    @property
    def times_only(self) -> Pairs:
        """These pairs without covariates, which compiled code takes as a design matrix."""
        return replace(self, covariates=None, cluster_names=())

    @property
    def unclustered(self) -> Pairs:
        """As `times_only`, with each pair taken by itself: all that a likelihood depends on."""
        return replace(self.times_only, cluster=None, exchangeable=False)

    @property
    def unseen(self) -> np.ndarray:
        """For each side, the pairs in which nothing is known of it."""
        lower, upper = np.array(self.bounds[::2]), np.array(self.bounds[1::2])
        return (upper == np.inf) & ((lower == 0) | (lower == -np.inf))

    @property
    def pooled(self) -> Pairs:
        """One sample, unclustered. If its members come in no order, each side holds them all."""
        own = self.unclustered
        if not self.exchangeable:
            return own
        entries = {"entry1": own.entry2, "entry2": own.entry1}
        other = replace(
            own,
            lower1=own.lower2,
            upper1=own.upper2,
            lower2=own.lower1,
            upper2=own.upper1,
            **entries,
        )
        return jax.tree.map(lambda *both: np.concatenate(both), own, other)

    @property
    def shape(self) -> tuple[int, ...]:
        """(pairs,), or for a batch (replicates, pairs)."""
        return tuple(np.shape(self.lower1))

    @property
    def n(self) -> int:
        """The number of pairs in each replicate."""
        return self.shape[-1]

    def side(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds of side 1 or 2."""
        if side_index(side) == 0:
            return np.asarray(self.lower1), np.asarray(self.upper1)
        return np.asarray(self.lower2), np.asarray(self.upper2)

    def replicate(self, index: ArrayLike | slice) -> Pairs:
        """Part of a batch.

        Args:
            index: A replicate's position, or a slice or a list of positions.

        Returns:
            That sample, or a batch of those.
        """
        if len(self.shape) != 2:
            raise InputError("These data have no replicate axis.")
        return self._rearranged(lambda a: a[index] if a.ndim == 2 else a)

    def take(self, rows: ArrayLike) -> Pairs:
        """Some of the pairs, with their covariates, weights and clusters.

        Args:
            rows: Their positions, which may repeat. The shape (replicates, pairs) gives a batch.

        Returns:
            The pairs at those positions.
        """
        positions = np.asarray(rows)
        if positions.dtype.kind in "iu" and np.any((positions >= self.n) | (positions < -self.n)):
            raise InputError(f"There are {self.n:,} pairs: give positions from 0 to {self.n - 1}.")

        def pick(values: Side) -> Side:
            if values.ndim == positions.ndim == 1:
                return values[positions]
            return np.asarray(values)[..., positions]

        return self._rearranged(pick)

    def _rearranged(self, pick: Callable[[Side], Side]) -> Pairs:
        covariates = None if self.covariates is None else self.covariates.rearranged(pick)
        times = jax.tree.map(pick, self.times_only)
        ids = None if self.ids is None else pick(self.ids)
        times = replace(times, cluster_names=self.cluster_names, members=self.members, ids=ids)
        return replace(times, covariates=covariates)

    def with_weights(self, weights: Real | None) -> Pairs:
        return replace(self, weights=weights)

    def same_times(self, other: Pairs) -> bool:
        mine, theirs = (jax.tree.leaves(pairs.times_only) for pairs in (self, other))
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def patterns(self) -> dict[tuple[str, str], int]:
        """Count the kinds of observation.

        Returns:
            How many pairs show each (side 1, side 2) of "exact", "right", "left" and "interval".
        """
        codes = 4 * pattern_codes(*self.side(1)) + pattern_codes(*self.side(2))
        found, counts = np.unique(codes, return_counts=True)
        return {
            (PATTERNS[code // 4], PATTERNS[code % 4]): count
            for code, count in zip(found.tolist(), counts.tolist(), strict=True)
        }

    def to_frame(self) -> pd.DataFrame:
        """The pairs as a wide table.

        Returns:
            A row for each pair, in a form that `read_pairs` reads back. A batch also has the column
            `replicate`, and clusters whose members come in no order the column `exchangeable`.
            Risks that the times do not show must be stated again, with `risks=`.
        """
        finite = np.isfinite([self.lower1, self.lower2]).all()
        timed = finite and kinds_of(*self.bounds) <= {"right"}
        columns: dict[str, np.ndarray] = {}
        for side in (1, 2):
            lower, upper = self.side(side)
            if timed:
                columns |= {f"t{side}": lower, f"event{side}": (lower == upper).astype(int)}
            else:
                columns |= {f"lower{side}": lower, f"upper{side}": upper}
        optional = {"entry1": self.entry1, "entry2": self.entry2, "weights": self.weights}
        columns |= {name: values for name, values in optional.items() if values is not None}
        if self.cluster is not None:
            columns["cluster"] = np.fromiter(self.cluster_names, object)[self.cluster]
        if self.exchangeable:
            columns["exchangeable"] = np.array(True)
        return wide_frame(columns, self.covariates, self.shape)

    @property
    def count_text(self) -> str:
        """How many pairs there are, and of what kind."""
        risks = f" under {self.risks.replace('_', '-')} risks" if self.risks else ""
        within = "" if self.cluster is None else f" in {len(np.unique(self.cluster)):,} clusters"
        if within and (lone := self.unseen.sum()):
            within += f", {lone:,} with a member unseen"
        return f"{self.n:,} {'pair' if self.n == 1 else 'pairs'}{within}{risks}"

    def describe(self) -> list[str]:
        """What was seen of the pairs, and which member each side is."""
        patterns = ", ".join(f"{a}/{b} {count:,}" for (a, b), count in self.patterns().items())
        return [f"{self.count_text} (side 1/side 2): {patterns}", *self.describe_sides()]

    def describe_sides(self) -> list[str]:
        lines = []
        if self.members:
            lines.append("Side 1 is {}, and side 2 is {}.".format(*self.members))
        if self.exchangeable:
            lines.append("The members come in no order, so the sides are arbitrary.")
        return lines

    def _parts(self) -> list[Part]:
        one = self if len(self.shape) == 1 else self.replicate(0)
        batch = [] if one is self else [f"The first of {self.shape[0]:,} replicates:"]
        head = one.take(np.arange(min(self.n, _SHOWN))).to_frame()
        more = [f"and {self.n - _SHOWN:,} more: see to_frame()"] if self.n > _SHOWN else []
        return [*batch, *one.describe(), head, *more]

    def __repr__(self) -> str:
        covariates = f", covariates={list(self.covariates)}" if self.covariates else ""
        risks = f", risks={self.risks!r}" if self.risks else ""
        risks += f", clusters={len(self.cluster_names)}" if self.cluster_names else ""
        return f"Pairs(shape={self.shape}, censoring={sorted(self.kinds)}{risks}{covariates})"


def pairs_from_columns(columns: PairColumns) -> Pairs:
    """The pairs of a table that has been read. Errors give the table's own names and lines."""
    first, second = columns.first, columns.second
    options = Options(
        columns.covariates or None,
        first.entry,
        second.entry,
        columns.weights,
        columns.signed,
        check=True,
        risks=columns.risks,
        cluster=columns.cluster,
        exchangeable=columns.exchangeable,
        from_table=True,
    )
    try:
        pairs = Pairs(**between((first.lower, first.upper, second.lower, second.upper), options))
    except checks.RowError as error:
        raise columns.restated(error) from None
    # Flagged data have one form whether or not any time happens to be censored.
    kinds = pairs.kinds | {columns.flagged} if columns.flagged else pairs.kinds
    return replace(pairs, kinds=kinds, members=columns.members, ids=columns.ids)


def side_index(side: int) -> int:
    if np.ndim(side) or side not in (1, 2):
        raise InputError(f"side must be 1 or 2, not {side!r}.")
    return side - 1


def check_pairs(data: object, batch: bool | None = None) -> None:
    """Refuse what is not `Pairs`, or has a replicate axis where `batch` says otherwise."""
    if not isinstance(data, Pairs):
        raise InputError(
            f"Expected Pairs, not {type(data).__name__}. Build them with jb.read_pairs(frame), "
            "jb.Pairs.right_censored(...) or jb.Pairs.from_long(...)."
        )
    if batch is False and len(data.shape) != 1:
        raise InputError("These data hold many replicates: use fit_batch, or data.replicate(i).")
    if batch and len(data.shape) != 2:
        raise InputError("These data hold one sample, with no replicate axis: use fit.")


def pattern_codes(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Each observation's position in `PATTERNS`."""
    left = (lower == 0) | (lower == -np.inf)
    return np.select([lower == upper, upper == np.inf, left], [0, 1, 2], 3)
