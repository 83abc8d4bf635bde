"""Where OpenMM's reader gives a .psf other parameters than CHARMM does."""

from openmm import app

from omm_ghmc.model.readers.findings import Findings

from .assignment import Term, atoms_of
from .lookup import either_way

Values = dict[str, object]  # by the name of a term or an option

_MOST_NAMED = 5


def report_differences(
    file: app.CharmmPsfFile, ours: app.CharmmParameterSet, openmms: app.CharmmParameterSet, findings: Findings
) -> None:
    """Warn of the terms that the two sets give different parameters."""
    right = _values_in_use(file, ours)
    try:
        plain = _values_in_use(file, openmms)
    except Exception:  # OpenMM's reader raises many kinds
        return  # a plain script stops here, so there is no energy to differ from
    different = sorted(name for name in right.keys() | plain.keys() if right.get(name) != plain.get(name))
    if not different:
        return
    named = ", ".join(different[:_MOST_NAMED])
    if len(different) > _MOST_NAMED:
        named += f" and {len(different) - _MOST_NAMED} more"
    findings.correction(
        f"OpenMM's reader takes other values than CHARMM for {named}. It differs on repeated entries, the order of "
        "files, wildcards and abbreviations",
        "CHARMM",
    )


def _values_in_use(file: app.CharmmPsfFile, parameter_set: app.CharmmParameterSet) -> Values:
    """Let OpenMM assign the set's parameters to the file's terms, and return them."""
    file.loadParameters(parameter_set)
    values: Values = {"NBXMOD": parameter_set.nbxmod, "E14FAC": parameter_set.e14fac}
    for bond in file.bond_list:
        values[_name("the bond", bond)] = (bond.bond_type.k, bond.bond_type.req)
    for angle in file.angle_list:
        urey_bradley = parameter_set.urey_bradley_types[_types(angle)]
        values[_name("the angle", angle)] = (
            angle.angle_type.k,
            angle.angle_type.theteq,
            urey_bradley.k,
            urey_bradley.req,
        )
    cosines: dict[str, set[tuple[float, int, float]]] = {}
    for dihedral in file.dihedral_parameter_list:
        term = dihedral.dihedral_type
        if term.phi_k != 0:
            cosines.setdefault(_name("the dihedral", dihedral), set()).add((term.phi_k, term.per, term.phase))
    values.update(cosines)
    for improper in file.improper_list:
        values[_name("the improper", improper)] = (improper.improper_type.k, improper.improper_type.phieq)
    for cmap in file.cmap_list:
        values[_name("the CMAP", cmap)] = list(cmap.cmap_type.grid)
    kinds = {atom.type.name: atom.type for atom in file.atom_list}
    for name, kind in kinds.items():
        values[f"the Lennard-Jones terms of {name}"] = (kind.epsilon, kind.rmin, kind.epsilon_14, kind.rmin_14)
        for other in kind.nbfix.keys() & kinds.keys():
            values[f"the NBFIX {' '.join(either_way((name, other)))}"] = kind.nbfix[other]
    return values


def _types(term: Term) -> tuple[str, ...]:
    return either_way(tuple(atom.type.name for atom in atoms_of(term)))


def _name(kind: str, term: Term) -> str:
    return f"{kind} {' '.join(_types(term))}"
