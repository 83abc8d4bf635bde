"""The terms between listed atoms that our kernels evaluate, read from the forces' XML."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from xml.etree.ElementTree import Element

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from omm_ghmc.forces.kernels import bonded
from omm_ghmc.forces.kernels.direct import PairPotential
from omm_ghmc.forces.nonbonded import ewald_alpha, exceptions_of, lennard_jones, with_only
from omm_ghmc.support.jit.records import Indices2D
from omm_ghmc.support.units import Array

from .powers import fit_powers, measure_pairs

_NO_BOX = np.zeros((3, 3))
_REACH_OF_A_BOND = 1.5  # nm; how far out a custom bond is fitted by a sum of powers
_FURTHER_REACHES = (0.2, 12.0, 100.0)  # nm; with these, the form is checked from 0.024 to 100 nm


@dataclass(frozen=True)
class Terms:
    """Terms of one kind: a kernel from `bonded`, with a row of atoms and a row of values for each."""

    kernel: Callable[[Array, Array, Indices2D, Array, Array], float]
    atoms: Indices2D
    values: Array
    periodic: bool
    mends_the_mesh: bool = False  # whether they only take excluded pairs out of the mesh again

    def acting_on(self, moves: NDArray[np.bool_]) -> "Terms":
        """Return those that touch a moving atom, and are not zero."""
        kept = moves[self.atoms].any(axis=1) & self.values.any(axis=1)
        return replace(self, atoms=self.atoms[kept], values=self.values[kept])

    def add(self, positions: Array, box: Array, out: Array) -> float:
        """Add the forces to `out`, and return the energy up to a constant."""
        return self.kernel(positions, box if self.periodic else _NO_BOX, self.atoms, self.values, out)


def _columns(tree: Element, path: str, names: list[str]) -> Array:
    rows = [[float(item.attrib[name]) for name in names] for item in tree.iterfind(path)]
    return np.array(rows).reshape(-1, len(names))


def _atoms(tree: Element, path: str, count: int) -> Indices2D:
    return _columns(tree, path, [f"p{k + 1}" for k in range(count)]).astype(np.int64)


def _is_periodic(tree: Element) -> bool:
    return tree.get("usesPeriodic") == "1"


def _harmonic_bonds(tree: Element) -> Terms:
    return Terms(
        bonded.add_bonds, _atoms(tree, "Bonds/*", 2), _columns(tree, "Bonds/*", ["d", "k"]), _is_periodic(tree)
    )


def _harmonic_angles(tree: Element) -> Terms:
    values = _columns(tree, "Angles/*", ["a", "k"])
    return Terms(bonded.add_angles, _atoms(tree, "Angles/*", 3), values, _is_periodic(tree))


def _periodic_torsions(tree: Element) -> Terms:
    """Return one series for all the terms k (1 + cos(nφ - δ)) that share their atoms."""
    atoms, series = np.unique(_atoms(tree, "Torsions/*", 4), axis=0, return_inverse=True)
    n, phase, k = _columns(tree, "Torsions/*", ["periodicity", "phase", "k"]).T
    values = np.zeros((len(atoms), int(n.max(initial=1)), 2))
    factors = np.column_stack([-n * k * np.sin(phase), n * k * np.cos(phase)])
    np.add.at(values, (series.ravel(), n.astype(int) - 1), factors)
    return Terms(bonded.add_torsions, atoms, values.reshape(len(atoms), 2 * values.shape[1]), _is_periodic(tree))


def _ryckaert_bellemans_torsions(tree: Element) -> Terms:
    """Return the series of Σ c_k (-cos φ)^k. A power of cos φ is a sum of the cos nφ."""
    powers = _columns(tree, "Torsions/*", [f"c{k}" for k in range(6)])
    cosines_of_powers = np.zeros((6, 6))
    for k in range(6):
        cosines_of_powers[k, : k + 1] = chebyshev.poly2cheb([0] * k + [(-1) ** k])
    values = np.zeros((len(powers), 10))
    values[:, 1::2] = (powers @ cosines_of_powers)[:, 1:] * np.arange(1, 6)
    return Terms(bonded.add_torsions, _atoms(tree, "Torsions/*", 4), values, _is_periodic(tree))


def _lennard_jones_bonds(tree: Element, parameters: Mapping[str, float]) -> Terms | None:
    """Return the terms of a CustomBondForce if they are Lennard-Jones pairs, as those beside a table of types are."""
    names = [f"param{k + 1}" for k in range(len(tree.findall("PerBondParameters/*")))]
    atoms = _atoms(tree, "Bonds/*", 2)
    if not (names and len(atoms)):
        return None
    kinds, types = np.unique(_columns(tree, "Bonds/*", names), axis=0, return_inverse=True)
    bonds = []
    for k, kind in enumerate(kinds.tolist()):
        bonds.append(Element("Bond", dict(zip(names, map(repr, kind), strict=True)), p1=str(2 * k), p2=str(2 * k + 1)))
    probe = with_only(tree, Bonds=bonds)
    probe.set("usesPeriodic", "0")
    fit = fit_powers(measure_pairs(probe, len(kinds), _REACH_OF_A_BOND, parameters), _REACH_OF_A_BOND)
    if fit is None or fit[1] or fit[0][:, 2].any():
        return None
    for reach in _FURTHER_REACHES:  # a flat-bottomed restraint can be zero at all the distances of the fit
        if fit_powers(measure_pairs(probe, len(kinds), reach, parameters), reach) is None:
            return None
    return Terms(bonded.add_pair_terms, atoms, fit[0][types.ravel()], _is_periodic(tree))  # the third value is zero


_READERS = {
    "HarmonicBondForce": _harmonic_bonds,
    "HarmonicAngleForce": _harmonic_angles,
    "PeriodicTorsionForce": _periodic_torsions,
    "RBTorsionForce": _ryckaert_bellemans_torsions,
}
KERNEL_KINDS = tuple(_READERS)


def terms_of(tree: Element, parameters: Mapping[str, float]) -> Terms | None:
    """Return the terms of a bonded force, or None if no kernel evaluates them."""
    kind = tree.attrib["type"]
    if kind == "CustomBondForce":
        return _lennard_jones_bonds(tree, parameters)
    return _READERS[kind](tree) if kind in _READERS else None


def exception_terms(tree: Element, parameters: Mapping[str, float], potential: PairPotential) -> list[Terms]:
    """Return the terms of a NonbondedForce's exceptions, and those that take its pairs out of the mesh again."""
    pairs, exceptions = exceptions_of(tree, parameters)
    charge_products, sigmas, epsilons = exceptions.T
    periodic = tree.get("exceptionsUsePeriodic") == "1"
    own = Terms(
        bonded.add_pair_terms, pairs, np.column_stack([lennard_jones(sigmas, epsilons), charge_products]), periodic
    )
    alpha = ewald_alpha(tree)
    if not alpha:
        return [own]
    unmesh = partial(bonded.remove_meshed, potential.screening, potential.cutoff, alpha)
    meshed_products = potential.charges[pairs].prod(axis=1, keepdims=True)
    return [own, Terms(unmesh, pairs, meshed_products, periodic, mends_the_mesh=True)]
