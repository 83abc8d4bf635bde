"""GROMACS topologies that OpenMM's reader takes otherwise than GROMACS does, against sums over their pairs."""

import re
import warnings

import formats
import numpy as np
import pytest
import solvated
from jobfiles import VACUUM, energy, job
from models import plain_energy
from openmm import app

from omm_ghmc import GHMCError, GHMCWarning
from omm_ghmc.campaign.integration import integrate
from omm_ghmc.campaign.runs.directory import RunDirectory

X = np.array([[0, 0.14, 0], [0.05, 0, 0], [0.2, 0, 0.02], [0.27, 0.12, 0.08], [0.42, 0.11, 0.1]])
CHARGES, KINDS, TYPES = [0.4, -0.1, 0.2, -0.3, -0.2], "ABABB", {"A": (0.28, 0.4), "B": (0.24, 0.9)}
FIXED, ONE_FOUR = (0.2, 1.5), [(0, 3), (1, 4)]
KEYS = 'structure = "m.gro"\ntopology = "m.top"\nnonbonded_method = "NoCutoff"'


def coefficients(sigma, epsilon):
    return np.array([4 * epsilon * sigma**6, 4 * epsilon * sigma**12])


def chains(folder, rule=2, nrexcl=3, pairs=ONE_FOUR, fixed=False, more=""):
    """Two chains of five atoms, too far apart to feel each other. Only their nonbonded terms have any energy."""

    def written(values):
        return " ".join(map(str, coefficients(*values) if rule == 1 else values))

    def section(name, rows):
        return f"[ {name} ]\n" + "".join(f"{row}\n" for row in rows)

    (folder / "m.top").write_text(
        f"[ defaults ]\n1 {rule} yes 0.5 0.8\n"
        + section("atomtypes", (f"{kind} 6 14 0.0 A {written(values)}" for kind, values in TYPES.items()))
        + section("nonbond_params", [f"A B 1 {written(FIXED)}"] * fixed)
        + f"[ moleculetype ]\nPEN {nrexcl}\n"
        + section("atoms", (f"{i + 1} {KINDS[i]} 1 PEN C{i} 1 {charge} 14" for i, charge in enumerate(CHARGES)))
        + section("bonds", (f"{i} {i + 1} 1 {np.linalg.norm(X[i] - X[i - 1])} 1e5" for i in range(1, 5)))
        + section("angles", (f"{i} {i + 1} {i + 2} 1 110 0" for i in range(1, 4)))
        + section("dihedrals", (f"{i} {i + 1} {i + 2} {i + 3} 1 0 0 3" for i in (1, 2)))
        + section("pairs", (f"{i + 1} {j + 1} 1" for i, j in pairs))
        + f"{more}\n[ system ]\nchains\n[ molecules ]\nPEN 2\n"
    )
    rows = [
        f"{1 + i // 5:5}PEN     C{i % 5}{i + 1:5}" + "".join(f"{value:8.3f}" for value in x)
        for i, x in enumerate(np.vstack([X, X + 200]))
    ]
    (folder / "m.gro").write_text("\n".join(["chains", "10", *rows, "500 500 500", ""]))
    return KEYS


def expected(rule, nrexcl, pairs, fixed):
    def term(i, j, of_dispersion=1.0, of_charges=1.0):
        (s, e), (t, f), r = TYPES[KINDS[i]], TYPES[KINDS[j]], np.linalg.norm(X[i] - X[j])
        mixed = (s + t) / 2 if rule == 2 else (s * t) ** 0.5, (e * f) ** 0.5
        c6, c12 = coefficients(*(FIXED if fixed and KINDS[i] != KINDS[j] else mixed))
        return of_dispersion * (c12 / r**12 - c6 / r**6) + of_charges * 138.935458 * CHARGES[i] * CHARGES[j] / r

    beyond = [(i, j) for i in range(5) for j in range(i + nrexcl + 1, 5)]
    return 2 * (sum(term(*pair) for pair in beyond) + sum(term(*pair, 0.5, 0.8) for pair in pairs))


def plain(folder):
    positions = app.GromacsGroFile(str(folder / "m.gro")).positions
    return app.GromacsTopFile(str(folder / "m.top")).createSystem(), positions


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize(("nrexcl", "pairs"), [(3, ONE_FOUR), (3, []), (3, ONE_FOUR[:1]), (4, ONE_FOUR)])
@pytest.mark.parametrize("rule", [1, 2, 3])
def test_the_energy_is_that_of_gromacs_and_a_correction_is_announced(tmp_path, rule, nrexcl, pairs, fixed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GHMCWarning)
        call = job(tmp_path, chains(tmp_path, rule, nrexcl, pairs, fixed), VACUUM)
    right = pytest.approx(expected(rule, nrexcl, pairs, fixed), abs=1e-4)
    assert energy(call) == right
    assert any("that of GROMACS" in str(item.message) for item in caught) == (plain_energy(*plain(tmp_path)) != right)


@pytest.mark.parametrize(
    ("nrexcl", "pairs"), [(1, []), (2, ONE_FOUR), (3, [*ONE_FOUR, (0, 4)]), (3, [*ONE_FOUR, (3, 0)])]
)
def test_a_pair_adds_to_whatever_else_acts_between_its_atoms(tmp_path, nrexcl, pairs):
    with pytest.warns(GHMCWarning, match="gets the nonbonded terms of m.top wrong"):
        call = job(tmp_path, chains(tmp_path, nrexcl=nrexcl, pairs=pairs), VACUUM)
    assert energy(call) == pytest.approx(expected(2, nrexcl, pairs, False), abs=1e-4)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("[ polarization ]\n1 2 1 0.001", r"\[ polarization \] is not supported"),
        ("[ bonds ]\n1 5 8 0 1", r"m.top, line \d+ .*Function 8 of \[ bonds \] is not supported"),
        ("[ bonds ]\n1 5 1", r"\[ bondtypes \] has no entry of function 1 for A B"),
        ("[ bonds ]\n1 5 2 gb_1", "'gb_1' is not a number"),
        ("[ bonds ]\n1 6 1 0.1 1", "PEN has no atom 6"),
        ("[ virtual_sites2 ]\n5 1 2 1 0.5", "is a virtual site, but has a mass"),
        ('#include "m.top"', "include each other without end"),
        ("#endif", "No #ifdef is open"),
    ],
)
def test_a_refusal_names_the_line_and_the_cause(tmp_path, more, message):
    with pytest.raises(GHMCError, match=message):
        job(tmp_path, chains(tmp_path, more=more), VACUUM)


def test_interactions_between_molecules_are_refused(tmp_path):
    chains(tmp_path)
    with (tmp_path / "m.top").open("a") as file:
        file.write("[ intermolecular_interactions ]\n[ bonds ]\n1 6 6 1 1\n")
    with pytest.raises(GHMCError, match=r"intermolecular_interactions.*Use \[\[restraint"):
        job(tmp_path, KEYS, VACUUM)


def test_an_atom_may_be_among_its_own_exclusions(tmp_path):
    call = job(tmp_path, chains(tmp_path, more="[ exclusions ]\n2 1 2 3"), VACUUM)
    assert energy(call) == pytest.approx(expected(2, 3, ONE_FOUR, False), abs=1e-4)


def test_restraints_are_named_only_where_gromacs_would_have_them(tmp_path):
    unused = "[ moleculetype ]\nB 3\n[ atoms ]\n1 A 1 B C 1 0 14\n[ polarization ]\n1 2 1 0.001"
    keys = chains(tmp_path, more=f"#ifdef HOLD\n[ position_restraints ]\n1 1 9 9 9\n#endif\n[ pairs_nb ]\n{unused}")
    with warnings.catch_warnings():
        warnings.simplefilter("error", GHMCWarning)
        job(tmp_path, keys, VACUUM)
    with pytest.warns(GHMCWarning, match=r"leaves out \[ position_restraints \]"):
        job(tmp_path, keys + '\ndefines = ["HOLD"]', VACUUM)


@pytest.mark.parametrize("closest_last", [False, True])
def test_the_dihedral_type_with_the_fewest_wildcards_counts(tmp_path, closest_last):
    keys, types = formats.gromacs(tmp_path), ["CT CT CT X 1 0 8.368 3\n", "X CT CT X 1 0 30 2\n"]
    text = (tmp_path / "m.itp").read_text().replace("1 2 3 4 1 0 8.368 3", "1 2 3 4 1")
    (tmp_path / "m.itp").write_text("[ dihedraltypes ]\n" + "".join(types[:: -1 if closest_last else 1]) + text)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GHMCWarning)
        assert energy(job(tmp_path, keys, VACUUM)) == pytest.approx(formats.energy())
    assert any("gets the dihedrals" in str(item.message) for item in caught) != closest_last


@pytest.mark.filterwarnings("error::omm_ghmc.GHMCWarning")
@pytest.mark.parametrize("by_define", [False, True])
def test_flexible_water_is_not_made_rigid_in_silence(tmp_path, by_define):
    keys, water = solvated.gromacs(tmp_path), tmp_path / "water.itp"
    assert job(tmp_path, keys).system.getNumConstraints() == 3 * solvated.WATERS
    if by_define:
        keys += '\ndefines = ["FLEXIBLE"]'
    else:
        water.write_text(re.sub(r"(?s)#ifndef.*#else|#endif", "", water.read_text()))
    with pytest.warns(GHMCWarning, match="add rigid_water = false"):
        job(tmp_path, keys)
    assert job(tmp_path, keys + "\nrigid_water = false").system.getNumConstraints() == 0


def test_water_under_another_name_is_rigid_unless_flexible_is_defined(tmp_path):
    keys = solvated.gromacs(tmp_path)
    (tmp_path / "water.itp").write_text((tmp_path / "water.itp").read_text().replace("1 SOL", "1 OPC3"))
    with pytest.warns(GHMCWarning, match="constraints of m.top wrong"):
        assert job(tmp_path, keys).system.getNumConstraints() == 3 * solvated.WATERS
    assert job(tmp_path, keys + '\ndefines = ["FLEXIBLE"]\nrigid_water = false').system.getNumConstraints() == 0


def test_a_run_of_the_first_release_resumes_with_its_system_and_a_warning(tmp_path):
    tail = VACUUM.replace("steps = 99", 'steps = 200\nequilibration_steps = 20\ntimestep = "1 fs"\nwalkers = 1')
    call, run = job(tmp_path, chains(tmp_path), tail), RunDirectory(tmp_path / "run")
    chains(tmp_path, rule=3, pairs=ONE_FOUR[:1], fixed=True, more="[ pairs_nb ]\n1 5 1 1 1 0.3 0.5")
    system = plain(tmp_path)[0]
    system.setDefaultPeriodicBoxVectors(*call.system.getDefaultPeriodicBoxVectors())
    integrate(call.with_keywords(system=system, output=run.path))
    manifest = run.read_manifest()
    manifest.options = manifest.options.but(conventions=1)
    run.write_manifest(manifest)
    with pytest.warns(GHMCWarning, match="keeps the System that it was begun with") as caught:
        call = job(tmp_path, KEYS, tail, run)
    assert sum(item.category is GHMCWarning for item in caught) == 4
    assert integrate(call.with_keywords(output=run.path, steps=400)).manifest.steps == 400
