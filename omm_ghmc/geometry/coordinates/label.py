"""What logs and results keep of a coordinate."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Self

from .base import Coordinate
from .geometric import Displacement, Distance


@dataclass(frozen=True)
class Label:
    name: str
    symbol: str  # of its unit
    period: float | None
    is_distance: bool
    axes: str = ""  # of a Displacement, or of a Distance that leaves some out

    @classmethod
    def of(cls, coordinate: Coordinate) -> Self:
        axes = coordinate.axes.replace("xyz", "") if isinstance(coordinate, Distance | Displacement) else ""
        return cls(coordinate.name, coordinate._symbol, coordinate.period, isinstance(coordinate, Distance), axes)

    def for_a_log(self) -> dict[str, Any]:
        """A log is continued only if its header is the same, so `axes` appears only where it has a value."""
        return {name: value for name, value in asdict(self).items() if name != "axes" or value}

    @property
    def shell_power(self) -> int:
        """The room at a distance r grows as r to this power. 0 for other coordinates."""
        return (len(self.axes or "xyz") - 1) * self.is_distance

    @property
    def shell_term(self) -> str:
        return "2kT ln r" if self.shell_power == 2 else "kT ln r"

    @property
    def shown_unit(self) -> tuple[float, str]:
        """The factor and the symbol for people: angles are shown in degrees."""
        return (180 / math.pi, "deg") if self.symbol == "rad" else (1.0, self.symbol)

    def show(self, value: float, unit: tuple[float, str] | None = None) -> str:
        factor, symbol = unit or self.shown_unit
        return f"{self.name} = {round(value * factor, 9) + 0:.5g} {symbol}".strip()
