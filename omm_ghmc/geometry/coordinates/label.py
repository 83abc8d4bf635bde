"""What logs and results keep of a coordinate."""

import math
from dataclasses import asdict, dataclass
from typing import Self

from .base import Coordinate
from .geometric import Displacement, Distance


@dataclass(frozen=True)
class Label:
    """A coordinate's name, unit and kind, without its atoms."""

    name: str
    symbol: str  # of its unit
    period: float | None
    is_distance: bool
    axes: str = ""  # of a Displacement, for which it may be BETWEEN_POINTS, or of a Distance that leaves some out

    @classmethod
    def of(cls, coordinate: Coordinate) -> Self:
        """Return the label of a coordinate."""
        axes = ""
        if isinstance(coordinate, Distance | Displacement) and coordinate.axes != "xyz":
            axes = coordinate.axes
        return cls(coordinate.name, coordinate._symbol, coordinate.period, isinstance(coordinate, Distance), axes)

    def for_a_log(self) -> dict[str, object]:
        """Return the fields for a log's header. Only the same header is continued, so an empty `axes` is left out."""
        fields = asdict(self)
        if not self.axes:
            del fields["axes"]
        return fields

    @property
    def shell_power(self) -> int:
        """The power of a distance r with which the volume at r grows. It is 0 for other coordinates."""
        if not self.is_distance:
            return 0
        return len(self.axes or "xyz") - 1

    @property
    def shell_term(self) -> str:
        """The term that this volume takes from the free energy, as text."""
        return "2kT ln r" if self.shell_power == 2 else "kT ln r"

    @property
    def shown_unit(self) -> tuple[float, str]:
        """The factor and the symbol for people: angles are shown in degrees."""
        return (180 / math.pi, "deg") if self.symbol == "rad" else (1.0, self.symbol)

    def show(self, value: float, unit: tuple[float, str] | None = None) -> str:
        """Return text such as 'phi = 60 deg'. `unit` is a factor and a symbol, by default `shown_unit`."""
        factor, symbol = unit or self.shown_unit
        shown = round(value * factor, 9) + 0  # adding 0 turns -0.0 into 0.0
        return f"{self.name} = {shown:.5g} {symbol}".strip()
