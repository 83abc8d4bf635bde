"""Profile: a free energy over one coordinate or two, and what can be derived from it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from omm_ghmc.estimators.core.display_units import DisplayUnits
from omm_ghmc.estimators.core.grid import Axis
from omm_ghmc.estimators.core.quadrature import spline
from omm_ghmc.estimators.core.record import ProfileRecord, error_of
from omm_ghmc.estimators.core.regions import Nodes, Region, integrated_free_energy, nodes_along, nodes_of_region
from omm_ghmc.estimators.core.spread import Spread
from omm_ghmc.estimators.display import drawing, tables, wording
from omm_ghmc.estimators.kinetics.rates import OF_A_SURFACE, Rate, named_rate
from omm_ghmc.sampling.statistics import Statistics
from omm_ghmc.support.errors import GHMCError, ProfileWarning, warn
from omm_ghmc.support.units import BOLTZMANN, Array, Number, Numbers

from .binding import Binding, estimate_binding
from .binding_geometry import BindingGeometry

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


class Profile:
    """A free energy along one coordinate, or a surface over two, with its errors.

    `thermodynamic_integration`, `slow_growth`, `load_profile` and `profile_from_logs` return one; it is not made
    directly. Its numbers are plain floats in nm, rad and kJ/mol. Printing it gives a table and the warnings.

    Attributes
    ----------
    names : list of str
        The names of the coordinates.
    values : numpy.ndarray or list of numpy.ndarray
        The windows, ascending, in nm or rad. On a surface it is a list of two arrays, and ``free_energy[i, j]``
        belongs to ``values[0][i]`` and ``values[1][j]``.
    free_energy : numpy.ndarray
        -kT ln of the coordinates' density, in kJ/mol, and zero at its minimum. Along a distance it contains
        -2kT ln r, which `jacobian_corrected` removes. A surface has NaN where a window has no samples.
    error : numpy.ndarray
        One standard error of `free_energy`, relative to that minimum, in kJ/mol.
    covariance : numpy.ndarray
        The covariance of the flattened `free_energy`, in (kJ/mol)².
    mean_force, mean_force_error : numpy.ndarray
        ⟨λ⟩ = +dF_rigid/dz, without the Fixman term, and its standard error, in kJ/mol per nm or per rad. A surface
        has a last axis of 2.
    fixman_term, fixman_term_error : numpy.ndarray
        -kT ln ⟨Z^(-1/2)⟩, which `free_energy` includes, and its standard error, in kJ/mol.
    warnings : list of str
        The reasons not to trust the result; empty for a sound run. Each is also issued as a `GHMCWarning`.
    conditions : list of str
        The restraints and further constraints that the profile is conditional on.
    notes : list of str
        What the run chose, and why it stopped.
    closure : tuple of float or None
        Round a full circle, the integral of the mean force and its standard error, in kJ/mol. It should be zero.
    curl : numpy.ndarray or None
        On a surface, that integral round the cell that starts at each window, in kJ/mol.
    work : numpy.ndarray or None
        From slow growth, a row with the work of each pull upwards and a row with that of each pull downwards, in
        kJ/mol. A failed pull has ``inf``.
    statistics : Statistics
        The outcomes of the proposals of all windows together.
    window_statistics : list of Statistics
        Those of each window, in the order of the flattened `free_energy`.
    temperature : float
        The temperature, in K.

    Other Parameters
    ----------------
    axes, heights, spread : internal
        What the package's estimators pass to the constructor: the grid, the free energy up to a constant, and its
        covariance. Programs should not rely on them.

    Examples
    --------
    >>> profile.names
    ['r']
    >>> profile.free_energy.shape == profile.error.shape == profile.values.shape
    True
    >>> float(profile.free_energy.min())
    0.0
    """

    def __init__(
        self,
        *,
        axes: list[Axis],
        heights: Array,
        spread: Spread,
        temperature: float,
        mean_force: tuple[Array, Array],
        fixman_term: tuple[Array, Array],
        warnings: list[str],
        window_statistics: list[Statistics],
        closure: tuple[float, float] | None = None,
        curl: Array | None = None,
    ) -> None:
        self._axes = axes
        self._kt = BOLTZMANN * temperature
        self._spread = spread
        self._lowest = int(np.nanargmin(heights))
        self._binding_geometry = BindingGeometry()
        self._why_no_rate: str | None = None

        self.temperature = temperature
        self.names = [axis.label.name for axis in axes]
        # A union of the two types would make every user's type checker ask which one it is.
        self.values: Any = axes[0].values if len(axes) == 1 else [axis.values for axis in axes]
        self.free_energy = (heights - heights[self._lowest]).reshape([len(axis) for axis in axes])
        self.mean_force, self.mean_force_error = mean_force
        self.fixman_term, self.fixman_term_error = fixman_term
        self.warnings = warnings
        self.window_statistics = window_statistics
        self.closure = closure
        self.curl = curl
        self.conditions: list[str] = []
        self.notes: list[str] = []
        self.work: Array | None = None

    def __repr__(self) -> str:
        record = self._record()
        lines = [wording.title(record), *tables.text_table(record, most_rows=40), wording.headline(record)]
        if self.conditions:
            lines.append(f"This profile is conditional on: {'; '.join(self.conditions)}.")
        lines += self.notes
        lines += [f"Warning: {message}" for message in self.warnings]
        return "\n".join(lines)

    @cached_property
    def error(self) -> Array:
        """One standard error of `free_energy`, relative to its minimum, in kJ/mol."""
        errors = self._spread.errors(self._lowest).reshape(self.free_energy.shape)
        return np.where(np.isnan(self.free_energy), np.nan, errors)

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the flattened `free_energy`, relative to its minimum, in (kJ/mol)²."""
        return self._spread.covariance(self._spread.differences(self._lowest))

    @property
    def statistics(self) -> Statistics:
        """The outcomes of the proposals of all windows together."""
        return sum(self.window_statistics, Statistics())

    def plot(self, ax: Axes | None = None, *, energy_unit: str = "kJ/mol", length_unit: str = "nm") -> Axes:
        """Draw the profile in a band of two standard errors either side, or a surface as contours.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new pyplot figure is made.
        energy_unit : str or openmm.unit.Unit, default "kJ/mol"
            "kJ/mol", "kcal/mol" or "eV".
        length_unit : str or openmm.unit.Unit, default "nm"
            "nm" or "angstrom". Angles are drawn in degrees.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on. Their title gives the conditions and the number of warnings, if there are any.

        Examples
        --------
        >>> ax = profile.plot(energy_unit="kcal/mol", length_unit="angstrom")
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('r (Å)', 'free energy (kcal/mol)')
        """
        shown = DisplayUnits.parse(energy_unit, length_unit)
        if ax is None:
            from matplotlib import pyplot  # slow to import, and most scripts never need it

            _, ax = pyplot.subplots(layout="constrained")
        drawing.draw_free_energy(ax, self._record(), shown)
        return ax

    def to_dataframe(self, *, energy_unit: str = "kJ/mol", length_unit: str = "nm") -> DataFrame:
        """Return a table with a row for each window, and the columns of profile.csv.

        Parameters
        ----------
        energy_unit : str or openmm.unit.Unit, default "kJ/mol"
            "kJ/mol", "kcal/mol" or "eV".
        length_unit : str or openmm.unit.Unit, default "nm"
            "nm" or "angstrom". Angles are in degrees, and their mean forces per radian.

        Returns
        -------
        pandas.DataFrame
            The name of each column gives its unit.

        Examples
        --------
        >>> list(profile.to_dataframe(energy_unit="kcal/mol").columns[:3])
        ['r_nm', 'free_energy_kcal_per_mol', 'error_kcal_per_mol']
        """
        import pandas  # slow to import, and most scripts never need it

        return pandas.DataFrame(tables.csv_columns(self._record(), DisplayUnits.parse(energy_unit, length_unit)))

    def jacobian_corrected(self) -> tuple[Array, Array]:
        """Return F(r) + 2kT ln r along a distance, which is flat where nothing interacts.

        For a distance in a plane, the term is kT ln r.

        Returns
        -------
        heights : numpy.ndarray
            The corrected free energy in each window, in kJ/mol, and zero at its own minimum.
        errors : numpy.ndarray
            One standard error relative to that minimum, in kJ/mol.

        Raises
        ------
        GHMCError
            If the profile is not along one `Distance`.

        Examples
        --------
        >>> heights, errors = profile.jacobian_corrected()
        >>> heights.shape == errors.shape == profile.values.shape
        True
        """
        if len(self._axes) > 1 or not self._axes[0].label.is_distance:
            raise GHMCError("F + 2kT ln r is defined only for a profile along one Distance.")
        return self._record().jacobian_corrected()

    def difference(self, start: Region, end: Region) -> tuple[float, float]:
        """Return F(end) - F(start), between two points or two basins.

        Parameters
        ----------
        start, end : float, Quantity or pair
            A point is a value, in nm or rad if it is a bare number. A basin is a pair (low, high), over which
            exp(-F/kT) is integrated; on a periodic coordinate it runs upwards from low. On a surface, give a pair with
            one of these for each coordinate, or None for all of that coordinate.

        Returns
        -------
        difference : float
            In kJ/mol.
        error : float
            Its standard error from the full covariance, in kJ/mol.

        Raises
        ------
        GHMCError
            If one is a point and the other a basin, or either lies outside the windows.

        Examples
        --------
        >>> rise, error = profile.difference(0.35, 0.8)
        >>> rise > 0
        True
        >>> rise, error = profile.difference((0.3, 0.5), (0.7, 0.9))
        >>> rise > 0
        True
        """
        start_nodes = nodes_of_region(self._axes, start)
        end_nodes = nodes_of_region(self._axes, end)
        start_height, start_gradient = integrated_free_energy(self.free_energy, self._kt, start_nodes)
        end_height, end_gradient = integrated_free_energy(self.free_energy, self._kt, end_nodes)
        if [nodes.is_range for nodes in start_nodes] != [nodes.is_range for nodes in end_nodes]:
            raise GHMCError("The difference between a point and a basin depends on the unit. Give two of one kind.")
        return end_height - start_height, error_of(self._spread, end_gradient - start_gradient)

    def marginal(self, coordinate: int | str) -> Profile:
        """Return the profile along one coordinate of a surface, with the other integrated out.

        Parameters
        ----------
        coordinate : int or str
            The index or the name of the coordinate to keep.

        Returns
        -------
        Profile
            Its `mean_force` is the slope of its free energy, and its `fixman_term` is zero. Unless the other
            coordinate goes round a full circle, it is conditional on the range of that one.

        Raises
        ------
        GHMCError
            If this is not a surface, or has windows without samples.

        Examples
        --------
        >>> surface.names
        ['phi', 'psi']
        >>> surface.marginal("psi").names
        ['psi']
        """
        if len(self._axes) != 2 or coordinate not in [0, 1, *self.names]:
            raise GHMCError(f"marginal needs a surface and one of its coordinates, {self.names}, or its index.")
        kept = self.names.index(coordinate) if isinstance(coordinate, str) else int(coordinate)
        other = 1 - kept
        axis = self._axes[kept]

        heights, jacobian = self._integrate_out(other)
        covariance = self._spread.covariance(jacobian.T)
        derivative = spline(axis)(axis.values, 1)
        slope_variances = (derivative @ covariance @ derivative.T).diagonal()
        statistics = np.array(self.window_statistics, dtype=object).reshape(self.free_energy.shape)
        marginal = Profile(
            axes=[axis],
            heights=heights,
            spread=Spread.of_matrix(covariance),
            temperature=self.temperature,
            mean_force=(derivative @ heights, np.sqrt(np.maximum(slope_variances, 0))),
            fixman_term=(np.zeros(len(axis)), np.zeros(len(axis))),
            warnings=list(self.warnings),
            window_statistics=list(statistics.sum(axis=other)),
        )
        marginal.conditions = list(self.conditions)
        marginal._why_no_rate = OF_A_SURFACE
        if not self._axes[other].closed:
            marginal.conditions.append(f"the range of {self.names[other]}")
        return marginal

    def binding_free_energy(self, bound: Numbers) -> tuple[float, float]:
        """Return the standard binding free energy at 1 mol/L.

        The profile must be along a free `Distance`, or along a `Displacement` inside a `Funnel` or a tube. A
        `GHMCWarning` is issued if its unbound end is no plateau, if the range or the wall cuts into the bound state,
        or if the host is restrained.

        Parameters
        ----------
        bound : pair of float or Quantity
            The range (low, high) of the coordinate in which the ligand counts as bound. Bare numbers are in nm.

        Returns
        -------
        free_energy : float
            ΔG°, in kJ/mol. It is negative for a ligand that binds.
        error : float
            Its standard error from the full covariance, in kJ/mol.

        Raises
        ------
        GHMCError
            If the profile has any other coordinate, another condition on the guest, or fewer than two windows beyond
            `bound`. Also if the host can turn away from a fixed axis, or a force in the System restrains the guest.

        Examples
        --------
        >>> free_energy, error = profile.binding_free_energy((0.3, 0.6))
        >>> free_energy < 0
        True
        """
        binding = self._binding(bound)
        for message in binding.warnings:
            warn(message, ProfileWarning)
        return binding.value, binding.error

    def _binding(self, bound: Numbers) -> Binding:
        """Return the binding free energy together with its warnings, and issue none."""
        return estimate_binding(self._record(), self._binding_geometry, bound)

    def rate(self, barrier: Number, reactants: Numbers) -> tuple[float, float]:
        """Return the rate of transition-state theory, at which the reactants pass a barrier.

            k = √(kT / 2π) · exp(-F_rigid(barrier) / kT) / ∫_reactants exp(-F / kT) dz

        F_rigid is `free_energy` less `fixman_term`. The rate is an upper bound, which `transmission_coefficient`
        corrects. A `GHMCWarning` is issued if the reactant well is cut off, if the barrier is under 3 kT, or if its top
        lies elsewhere.

        Parameters
        ----------
        barrier : float or Quantity
            The value that divides the reactants from the products. A bare number is in nm or rad.
        reactants : pair of float or Quantity
            The range (low, high) of their well, on either side of the barrier. On a periodic coordinate it runs upwards
            from low, and only passages over this barrier count.

        Returns
        -------
        rate : float
            In 1/ps.
        error : float
            Its standard error from the full covariance, in 1/ps.

        Raises
        ------
        GHMCError
            If this is a surface or its marginal, or has further constraints; if the barrier lies inside the range; or
            if the windows do not cover both.

        Examples
        --------
        >>> rate, error = profile.rate(0.8, (0.3, 0.8))
        >>> 0 < error < rate
        True
        """
        rate = self._rate(barrier, reactants)
        return rate.value, rate.error

    def activation_free_energy(self, barrier: Number, reactants: Numbers) -> tuple[float, float]:
        """Return ΔA‡ = -kT ln(h k / kT), with which Eyring's equation gives the `rate` k.

        Unlike the height of the barrier, it is the same for all coordinates with the same dividing surface. Its
        warnings and errors are those of `rate`.

        Parameters
        ----------
        barrier : float or Quantity
            The value that divides the reactants from the products. A bare number is in nm or rad.
        reactants : pair of float or Quantity
            The range (low, high) of their well, as for `rate`.

        Returns
        -------
        free_energy : float
            In kJ/mol.
        error : float
            Its standard error from the full covariance, in kJ/mol.

        Examples
        --------
        >>> free_energy, error = profile.activation_free_energy(0.8, (0.3, 0.8))
        >>> free_energy > 0
        True
        """
        rate = self._rate(barrier, reactants)
        return rate.activation, rate.activation_error

    def _rate(self, barrier: Number, reactants: Numbers) -> Rate:
        """Return the rate with its activation free energy, and issue its warnings."""
        if self._why_no_rate:
            raise GHMCError(self._why_no_rate)
        rate = named_rate(self._record(), barrier, reactants)
        for message in rate.warnings:
            warn(message, ProfileWarning)
        return rate

    def _integrate_out(self, other: int) -> tuple[Array, Array]:
        """Return a surface's free energy along the axis that is not `other`, and its Jacobian in `free_energy`."""
        whole_range = nodes_along(self._axes[other], None)
        heights = []
        gradients = []
        for row in np.eye(len(self._axes[1 - other])):
            window = Nodes(row[None, :], np.ones(1))
            nodes = [window, whole_range] if other == 1 else [whole_range, window]
            height, gradient = integrated_free_energy(self.free_energy, self._kt, nodes)
            heights.append(height)
            gradients.append(gradient.ravel())
        return np.array(heights), np.array(gradients)

    def _record(self) -> ProfileRecord:
        """Return the present contents as plain data, for tables, plots and the binding free energy."""
        return ProfileRecord(
            axes=self._axes,
            kt=self._kt,
            free_energy=self.free_energy,
            error=self.error,
            lowest=self._lowest,
            spread=self._spread,
            mean_force=self.mean_force,
            mean_force_error=self.mean_force_error,
            fixman_term=self.fixman_term,
            fixman_term_error=self.fixman_term_error,
            window_statistics=self.window_statistics,
            warnings=self.warnings,
            conditions=self.conditions,
            notes=self.notes,
            closure=self.closure,
            work=self.work,
        )

    def _warn(self, known: Sequence[str] = ()) -> Self:
        """Issue the warnings, other than the `known` ones that the user has had, and return the profile."""
        for message in self.warnings:
            if message not in known:
                warn(message, ProfileWarning)
        return self
