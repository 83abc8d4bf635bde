"""Rates and transmission coefficients as sentences, a table and a plot."""

import math

import numpy as np

from omm_ghmc.estimators.core.display_units import DisplayUnits
from omm_ghmc.estimators.display.drawing import BAND_WIDTH, plain
from omm_ghmc.estimators.display.figures import png
from omm_ghmc.geometry.coordinates.label import Label

from .rates import Rate
from .reaction import Reaction
from .transmission import Transmission

_PER_SECOND = 1e12  # for each 1/ps


def describe_reaction(label: Label, reaction: Reaction, shown: DisplayUnits) -> str:
    """Return the barrier and the reactants in words."""
    unit = shown.values(label)
    barrier, low, high = (label.show(value, unit) for value in (reaction.barrier, reaction.low, reaction.high))
    return f"over the barrier at {barrier}, for the reactants from {low} to {high}"


def rate_sentences(label: Label, reaction: Reaction, rate: Rate, shown: DisplayUnits) -> list[str]:
    """Return the lines that give a transition-state rate and its activation free energy."""
    activation = f"{shown.energy * rate.activation:.2f} ± {shown.energy * rate.activation_error:.2f}"
    return [
        f"Transition-state rate {describe_reaction(label, reaction, shown)}: {_rate(rate.value, rate.error)}",
        f"Activation free energy: {activation} {shown.energy_unit}",
    ]


def transmission_sentence(where: str, transmission: Transmission) -> str:
    """Return the line that gives κ. `where` names the window and the dynamics."""
    return (
        f"Transmission coefficient at {where}: {transmission.value:.3f} ± {transmission.error:.3f}, from "
        f"{transmission.shots:,} shots of {transmission.times[-1]:g} ps"
    )


def product_sentence(rate: Rate, transmission: Transmission) -> str:
    """Return the line that gives κ × k. The two errors are taken as independent."""
    error = math.hypot(transmission.value * rate.error, rate.value * transmission.error)
    return f"Rate with that transmission coefficient: {_rate(transmission.value * rate.value, error)}"


def _rate(value: float, error: float) -> str:
    return f"{value:.3g} ± {error:.2g} per ps ({value * _PER_SECOND:.3g} per s)"


def transmission_csv(transmission: Transmission) -> str:
    """Return κ against time as a table."""
    rows = zip(transmission.times, transmission.curve, transmission.errors, strict=True)
    return "time_ps,kappa,error\n" + "".join(f"{time:.6g},{value:.6g},{error:.3g}\n" for time, value, error in rows)


def transmission_png(where: str, transmission: Transmission) -> bytes:
    """Return the plot of κ against time, which starts at 1, as a PNG file."""
    from matplotlib.figure import Figure  # slow to import, and most scripts never need it

    times = np.append(0, transmission.times)
    curve = np.append(1, transmission.curve)
    band = BAND_WIDTH * np.append(0, transmission.errors)
    figure = Figure(figsize=(7.5, 4.2))
    panel = figure.subplots(gridspec_kw={"left": 0.11, "right": 0.96, "top": 0.92, "bottom": 0.13})
    panel.fill_between(times, curve - band, curve + band, alpha=0.25, linewidth=0)
    panel.plot(times, curve)
    panel.set_xlim(0, times[-1])
    panel.set_ylim(min(0, (curve - band).min()), 1.05)
    panel.set_xlabel("time (ps)")
    panel.set_ylabel("transmission coefficient κ")
    warned = "; see the warnings" if transmission.warnings else ""
    panel.set_title(plain(f"{where}; {transmission.shots:,} shots{warned}"), fontsize="medium")
    panel.grid(alpha=0.3)
    return png(figure)
