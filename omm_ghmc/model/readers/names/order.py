"""Whether a structure lists the atoms in the topology's order. Names alone cannot tell: programs spell them apart."""

from collections.abc import Iterable

from omm_ghmc.model.diagnostics.strain import Strain

from .spellings import Names


def describe_wrong_order(file: str, given: Names, own: Names, strains: Iterable[Strain] = ()) -> str | None:
    """Return the text of an error if the names in a file show another order than the topology's `own`, or else None.

    An atom is out of place if it has the name of another atom, and either its residue has the name of another
    residue, or one of its bonds is among the `strains`.
    """
    own_atoms = set(own.atoms)
    own_residues = set(own.residues)
    given_residues = set(given.residues)
    strained_atoms = {atom for strain in strains for atom in strain.atoms}
    for atom, (given_name, own_name) in enumerate(zip(given.atoms, own.atoms, strict=True)):
        if given_name == own_name or given_name not in own_atoms:
            continue
        given_residue = given.residues[atom]
        own_residue = own.residues[atom]
        both_files_have_both = given_residue in own_residues and own_residue in given_residues
        if (given_residue != own_residue and both_files_have_both) or atom in strained_atoms:
            return (
                f"{file} lists the atoms in another order than the topology: atom {atom} is {given_name} of "
                f"{given_residue} there, but {own_name} of {own_residue} in the topology. Use the "
                "structure that was written with the topology, or put its atoms in that order."
            )
    return None
