"""Water keeps its shape, whichever of its bonds and angle a .psf lists."""

import pytest
from charmm_files import Files, distance, psf_text

from omm_ghmc import GHMCError

ATOMS = [("H1", "HT", 0.417, 1.008), ("OH2", "OT", -0.834, 15.999), ("H2", "HT", 0.417, 1.008)]
TWO_BONDS = [(2, 1), (2, 3)]
THREE_BONDS = [*TWO_BONDS, (1, 3)]


def water(folder, bonds, angles=(), residue="TIP3", third_stiffness=0, **keys):
    parameters = (
        f"ATOMS\nMASS 1 OT 15.999 O\nMASS 2 HT 1.008 H\nBONDS\nOT HT 450 0.9572\nHT HT {third_stiffness} 1.5139\n"
        "ANGLES\nHT OT HT 55 104.52\nNONBONDED\nOT 0 -0.1521 1.7682\nHT 0 -0.046 0.2245\nEND\n"
    )
    return Files(folder, psf_text(ATOMS, bonds, angles, residue=residue), parameters, **keys)


def constraint_lengths(system):
    return sorted(10 * system.getConstraintParameters(k)[2]._value for k in range(system.getNumConstraints()))


@pytest.mark.parametrize(
    ("bonds", "keys", "warning"),
    [
        (THREE_BONDS, {"rigid_water": True}, "has no angle"),
        (THREE_BONDS, {"constraints": "HAngles", "rigid_water": False}, "has no angle"),
        (THREE_BONDS, {"constraints": "HBonds", "rigid_water": False}, "has no angle"),
        (TWO_BONDS, {}, "has no angle"),
        (TWO_BONDS, {"angles": [(1, 2, 3)], "residue": "TP3M"}, "does not know TP3M as water"),
    ],
)
def test_rigid_water_has_three_constraints(tmp_path, bonds, keys, warning):
    system = water(tmp_path, bonds, **keys).corrected_system(warning)
    assert constraint_lengths(system) == pytest.approx([0.9572, 0.9572, 1.5139], abs=1e-4)


@pytest.mark.parametrize(("rigid", "expected"), [(True, [0.9572, 0.9572, 1.5139]), (False, [])])
def test_usual_water_needs_no_correction(tmp_path, rigid, expected):
    system = water(tmp_path, THREE_BONDS, [(1, 2, 3)], rigid_water=rigid).system()
    assert constraint_lengths(system) == pytest.approx(expected, abs=1e-4)


def test_flexible_water_keeps_a_stiff_bond_between_its_hydrogens(tmp_path):
    files = water(tmp_path, THREE_BONDS, third_stiffness=30, rigid_water=False)
    stretches = 450 * ((distance(0, 1) - 0.9572) ** 2 + (distance(1, 2) - 0.9572) ** 2)
    expected = stretches + 30 * (distance(0, 2) - 1.5139) ** 2
    assert files.corrected_energy("drops the H-H bond") == pytest.approx(expected)


def test_flexible_water_with_nothing_to_hold_its_angle_is_refused(tmp_path):
    with pytest.raises(GHMCError, match="nothing holds its shape. Set rigid_water = true"):
        water(tmp_path, THREE_BONDS, rigid_water=False).system()
