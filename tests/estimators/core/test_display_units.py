"""Messages and coordinates in other units."""

import pytest

from omm_ghmc.estimators.core.display_units import DisplayUnits
from omm_ghmc.geometry.coordinates.label import Label

CHEMISTS = DisplayUnits("kcal/mol", "Å")


@pytest.mark.parametrize(
    ("message", "converted"),
    [
        ("integrates to -8.37 ± 0.42 kJ/mol instead of 0.", "integrates to -2.00 ± 0.10 kcal/mol instead of 0."),
        ("at r = 0.28125 nm; r = -1.5 nm, a = 60 deg", "at r = 2.8125 Å; r = -15 Å, a = 60 deg"),
        ("dissipates 1.2e+02 kJ/mol.", "dissipates 28.7 kcal/mol."),
        ("4,184 kJ/mol/nm², 41.84 kJ/mol/rad²", "10 kcal/mol/Å², 10 kcal/mol/rad²"),
        ("41.84 kJ/mol per nm, 418.4 kJ/mol/nm^2", "1 kcal/mol per Å, 1 kcal/mol/Å^2"),
        ("1.661 nm³ and 0.5 nm**2", "1661 Å³ and 50 Å**2"),
        ("41840 kJ/mol/nm**2²", "1 kcal/mol/Å**2²"),
        ("from 0.2 to 0.5 nm in a box of [3.0, 3.0, 4.5] nm", "from 2 to 5 Å in a box of [30, 30, 45] Å"),
        ("newton_tolerance=1e-08 nm", "newton_tolerance=1e-07 Å"),
        ("above the target error of 0.4184 kJ/mol. Raise steps", "above the target error of 0.1 kcal/mol. Raise steps"),
        ("is 0.52 nm long, not 0.153. Check", "is 5.2 Å long, not 1.53 Å. Check"),
        ("atoms 4 and 6, 3 nmol, box-5nm.gro, 10 kT", "atoms 4 and 6, 3 nmol, box-5nm.gro, 10 kT"),
    ],
)
def test_every_quantity_in_a_message_is_converted(message, converted):
    assert CHEMISTS.text(message) == converted


def test_each_unit_is_converted_alone_and_names_are_left_alone():
    message = "contacts within 0.5 nm = 3 at 0.50 nm costs 4.184 kJ/mol"
    assert DisplayUnits().text(message) == message
    assert (
        DisplayUnits(energy_unit="kcal/mol").text(message) == "contacts within 0.5 nm = 3 at 0.50 nm costs 1 kcal/mol"
    )
    converted = DisplayUnits(length_unit="Å").text(message, ["contacts within 0.5 nm", "n"])
    assert converted == "contacts within 0.5 nm = 3 at 5 Å costs 4.184 kJ/mol"


def test_a_coordinate_in_a_power_of_a_length_is_converted():
    squared = Label("rg2", "nm**2", None, False)
    assert CHEMISTS.values(squared) == (100, "Å**2")
    assert CHEMISTS.forces(squared) == (pytest.approx(1 / 418.4), "Å**2")
    assert CHEMISTS.unit("kJ/(nm mol)") == (1, "kJ/(nm mol)")
