"""What logs and results keep of a coordinate."""

import math
from dataclasses import dataclass
from typing import Self

from .base import Coordinate
from .geometric import Distance


@dataclass(frozen=True)
class Label:
    name: str
    symbol: str  # of its unit
    period: float | None
    is_distance: bool

    @classmethod
    def of(cls, coordinate: Coordinate) -> Self:
        return cls(coordinate.name, coordinate._symbol, coordinate.period, isinstance(coordinate, Distance))

    @property
    def shown_unit(self) -> tuple[float, str]:
        """The factor and the symbol for people: angles are shown in degrees."""
        return (180 / math.pi, "deg") if self.symbol == "rad" else (1.0, self.symbol)

    def show(self, value: float) -> str:
        factor, symbol = self.shown_unit
        return f"{self.name} = {round(value * factor, 9) + 0:.5g} {symbol}".strip()
