"""Linear predictors, and the roles that parameters play."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from jaxbiv.designs.design import Design
from jaxbiv.parameters import Real

#: The targets of the predictors that act on a side's whole margin. Any other is a parameter's name.
SIDES = ("side 1", "side 2")
#: A design matrix for each predictor that has columns, by its target.
Matrices = dict[str, Real]


class Role(NamedTuple):
    """What a parameter is to its model."""

    kind: Literal["margin", "law", "coefficient"]
    #: The sides whose margins give it its meaning.
    sides: tuple[int, ...] = ()
    #: For a coefficient: what its predictor acts on, and its column there.
    target: str | None = None
    column: str | None = None


@dataclass(frozen=True)
class Predictor:
    """A sum of columns times coefficients, each named prefix[column]."""

    target: str
    prefix: str
    formula: str
    #: None until the model has met covariates.
    design: Design | None = None
    #: What is taken off each column, if anything. The other parameters describe a pair there.
    origin: tuple[float, ...] = ()

    @property
    def on_a_side(self) -> bool:
        return self.target in SIDES

    @property
    def columns(self) -> tuple[str, ...]:
        return self.design.columns if self.design else ()

    @property
    def coefficients(self) -> tuple[str, ...]:
        return tuple(f"{self.prefix}[{column}]" for column in self.columns)

    def column_of(self, name: object) -> str | None:
        """The column whose coefficient would have this name, if it has the form of one."""
        start = f"{self.prefix}["
        if isinstance(name, str) and name.startswith(start) and name.endswith("]"):
            return name[len(start) : -1]
        return None
