"""The settings of a campaign, other than those of its Markov chain."""

from collections.abc import Iterable

from openmm import unit

from omm_ghmc.geometry.coordinates.base import Coordinate
from omm_ghmc.model.options import RuntimeKeywords
from omm_ghmc.model.readers.findings import CONVENTIONS
from omm_ghmc.support import units
from omm_ghmc.support.errors import GHMCError, choice
from omm_ghmc.support.options.declaration import Auto, Option, derived, option
from omm_ghmc.support.options.parsers import as_given, count, listed, one_of, positive
from omm_ghmc.support.units import Number, Numbers

_MOST_CHAINS_AT_EACH_END = 4  # of slow growth


def _masses(value: object, name: str) -> list[float]:
    return units.to_array(value, unit.dalton, name).tolist()


def _flatten(value: object, name: str) -> str | tuple[Coordinate, ...]:
    """Return "auto", "none", or the listed coordinates."""
    if isinstance(value, str):
        return choice(value, ("auto", "none"), name)
    coordinates = tuple(listed(value))
    if not all(isinstance(item, Coordinate) for item in coordinates):
        raise GHMCError(f"flatten takes 'auto', 'none' or a list of coordinates, not {value!r}.")
    return coordinates or "none"


class CampaignSettings(RuntimeKeywords):
    """How a campaign runs its windows. A run directory stores these, under "options".

    As part of a call they hold what the user chose. The resolver then decides each None and "auto" that it can,
    replaces a list under `flatten` by the word "listed", and fills in the derived values.
    """

    walkers: Option[int, int] = option(
        count(1), "The independent chains of each window, which reach it from alternate sides", default=2, kind="int"
    )
    equilibration_steps: Option[int | Auto, int] = option(
        count(),
        "The steps that equilibrate each walker, after it is steered to its window",
        default=None,
        automatic=True,
        kind='int or "auto"',
        details='"auto" is a twelfth of a walker\'s steps, but from 1,500 to 50,000.',
        example=5000,
    )
    trajectory_interval: Option[int | Auto, int] = option(
        count(),
        "The steps between frames, or 0 for none",
        default=None,
        automatic=True,
        kind='int or "auto"',
        details='"auto" is ``steps`` / 100, and at least one proposal. Frames are kept only with ``output``.',
        example=1000,
    )
    allocation: Option[str, str] = option(
        one_of(("auto", "even", "pilot")),
        "How the windows share the steps: even, or pilot to give noisy ones more",
        default="auto",
        kind="str",
        details='"auto" is "pilot" from 20,000 steps, except for a small molecule in vacuum.',
    )
    sampling_masses: Option[Numbers, list[float] | None] = option(
        _masses,
        "A mass for each particle, for the dynamics only",
        default=None,
        kind="array or Quantity",
        details="Reweighting keeps every result that of the System's masses. They take the place of "
        "``sampling_hydrogen_mass``.",
        unit="amu",
        example=["12 amu", "4 amu"],
    )
    engine: Option[str, str] = option(
        one_of(("auto", "driver", "integrator")),
        "What produces the samples: driver, integrator or auto",
        default="auto",
        kind="str",
        details='"driver" is the engine of ``GHMCSimulation``, and "integrator" is ``GHMCIntegrator``, with its limits '
        'and its proposals. "auto" is the driver, unless a short timing on a GPU finds the integrator twice as fast.',
    )
    flatten: Option[str | Iterable[Coordinate], str | tuple[Coordinate, ...]] = option(
        _flatten,
        "The coordinates whose barriers a reweighted bias lowers, or auto or none",
        default="auto",
        kind='list of coordinates, "auto" or "none"',
        details='"auto" takes the slow torsions near the coordinate that do not jump, if each walker has 5,000 steps '
        "or more.",
        formerly="none",
    )
    target_error: Option[Number, float | None] = option(
        positive(unit.kilojoule_per_mole),
        "Run in rounds until the errors within 10 kT of the minimum are below this",
        default=None,
        kind="float or Quantity",
        details="It also applies to the binding free energy of ``bound``, and to the height of ``barrier``. "
        "``steps`` is then the most to spend, and rounds may add windows.",
        unit="kJ/mol",
        example=0.3,
    )
    control_variates: Option[str, str] = option(
        one_of(("auto", "none")),
        "Cancel noise in the mean force with terms whose mean is zero: auto or none",
        default="auto",
        kind="str",
        details='"auto" tries them on a small System with an expensive potential or a surrogate. A walker keeps them '
        "only if they help on data that they were not fitted to.",
        formerly="none",
    )

    pilot_steps: Option[int, int] = derived(count(), "The steps of a walker's pilot run", default=0)
    sweeps: Option[int, int] = derived(count(), "How many coordinates each walker drags, to learn a bias", default=0)
    sweep_steps: Option[int, int] = derived(count(), "The steps of each sweep", default=0)
    first_round: Option[int, int] = derived(count(), "With a target error, a window's first steps", default=0)
    pulls: Option[int, int] = derived(count(), "The pulls each way; 0 unless the method is slow growth", default=0)
    spares_calls: Option[bool, bool] = derived(as_given, "Whether calls of the potential are the cost", default=False)
    calls_for_control_variates: Option[int, int] = derived(
        count(), "The steps on which a walker without a surrogate fits them", default=0
    )
    conventions: Option[int, int] = derived(
        count(1),
        "Which release's reading of files, selections, centres of mass and keywords applies",
        default=CONVENTIONS,
        formerly=1,
    )

    @property
    def traces_pulls(self) -> bool:
        """Whether pulls record the weight u and the watched and restrained coordinates, as older runs' do not."""
        return self.conventions >= 3

    @property
    def spares_buried_windows(self) -> bool:
        """Whether all walkers deep in a site with solvent come from the bound start, as older runs' do not."""
        return self.conventions >= 4

    @property
    def spares_far_torsions(self) -> bool:
        """Whether a host's torsions go unswept where its guest's region does not reach them, as older runs' do not."""
        return self.conventions >= 4

    @property
    def targets_results(self) -> bool:
        """Whether a target error also applies to a binding free energy and a barrier, as older runs' does not."""
        return self.conventions >= 4

    @property
    def chains_at_each_end(self) -> int:
        """How many chains a new run of slow growth has at each end of its path."""
        return min(self.pulls, _MOST_CHAINS_AT_EACH_END)

    @property
    def preparation_steps(self) -> int:
        """About how many steps a walker takes before production, steering included."""
        directions = 2 if self.walkers == 1 else 1  # a lone walker sweeps both ways
        return self.equilibration_steps * 3 // 2 + self.pilot_steps + directions * self.sweeps * self.sweep_steps
