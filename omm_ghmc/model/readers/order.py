"""Whether a structure lists the atoms in the topology's order. Names alone cannot tell: programs spell them apart."""

from collections.abc import Iterable

from omm_ghmc.model.strain import Strain

from .naming import Names


def misordered(file: object, given: Names, own: Names, strains: Iterable[Strain] = ()) -> str | None:
    """An error's text, if an atom has another's name, and either its residue has too or one of its bonds is broken."""
    atoms, residues, given_residues = set(own.atoms), set(own.residues), set(given.residues)
    renamed = {i for i, (a, b) in enumerate(zip(given.atoms, own.atoms, strict=True)) if a != b and a in atoms}
    suspects = {
        i
        for i in renamed
        if given.residues[i] != own.residues[i] and given.residues[i] in residues and own.residues[i] in given_residues
    }
    suspects |= renamed & {atom for strain in strains for atom in strain.atoms}
    if not suspects:
        return None
    first = min(suspects)
    return (
        f"{file} lists the atoms in another order than the topology: atom {first} is {given.atoms[first]} of "
        f"{given.residues[first]} there, but {own.atoms[first]} of {own.residues[first]} in the topology. Use the "
        "structure that was written with the topology, or put its atoms in that order."
    )
