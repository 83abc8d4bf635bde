"""Whether two Systems have the same physics, however their terms are ordered and their types numbered.

Each System's XML is brought to a canonical form, and the two trees are then compared.
"""

import re
from xml.etree.ElementTree import Element, fromstring, tostring

from omm_ghmc.support.contexts.states import PREFIX

_WITHOUT_EFFECT = ("openmmVersion", "randomSeed", "forceGroup", "recipForceGroup")  # attributes
# The lists whose terms mean the same with their atoms reversed, except in the forces that are directed.
_SAME_BACKWARDS = {"Constraints", "Bonds", "Angles", "Torsions", "Exceptions", "Exclusions"}
_DIRECTED_FORCES = ("CustomCompoundBondForce", "CustomCentroidBondForce", "CMAPTorsionForce")
# The lists whose order has no meaning.
_UNORDERED = _SAME_BACKWARDS | {"GlobalParameters", "ParticleOffsets", "Functions", "Set1", "Set2"}


def physical_difference(old: str, new: str) -> str | None:
    """Return the first difference between two Systems' XML that can change an energy or the dynamics, or None."""
    if old == new:
        return None
    return _first_difference(_canonical(old), _canonical(new), "the System")


def _canonical(xml: str) -> Element:
    """Return a System's tree without what has no effect, and with its forces and terms in a fixed order."""
    root = fromstring(xml)
    for element in root.iter():
        element.text = None
        element.tail = None
        element.attrib = {key: value for key, value in sorted(element.items()) if key not in _WITHOUT_EFFECT}
    for constraints in root.iterfind("Constraints"):
        _orient_terms(constraints)
        _sort_terms(constraints)
    for forces in root.iterfind("Forces"):
        # A GHMCIntegrator adds forces to a System that do not change it.
        physical = [force for force in forces if not force.get("name", "").startswith(PREFIX)]
        for force in physical:
            _make_force_canonical(force)
        forces[:] = sorted(physical, key=lambda force: (force.get("type"), force.get("energy", ""), tostring(force)))
    return root


def _make_force_canonical(force: Element) -> None:
    """Rewrite a force's XML in place, so that its name, its numbering and the order of its terms do not show."""
    force.attrib.pop("name", None)
    _renumber_types(force)
    _renumber_maps(force)
    kind = force.get("type", "")
    is_directed = kind in _DIRECTED_FORCES or kind.startswith("Amoeba")
    has_exception_offsets = force.find("ExceptionOffsets/*") is not None  # each names its exception by number
    own_lists = list(force)
    for terms in force.iter():
        if terms.tag not in _UNORDERED or (terms.tag == "Exceptions" and has_exception_offsets):
            continue
        if not is_directed and terms.tag in _SAME_BACKWARDS and terms in own_lists:
            _orient_terms(terms)
        _sort_terms(terms)


def _orient_terms(terms: Element) -> None:
    """Write each term's atoms forwards or backwards, whichever sorts first."""
    for term in terms:
        keys = [key for key in ("p1", "p2", "p3", "p4") if key in term.attrib]
        atoms = [term.attrib[key] for key in keys]
        term.attrib.update(zip(keys, min(atoms, atoms[::-1]), strict=True))


def _sort_terms(terms: Element) -> None:
    """Sort by atoms and only then by parameters, so that a term keeps its place when a parameter changes."""

    def atoms_first(term: Element) -> list[tuple[str, str]]:
        return sorted(term.items(), key=lambda item: not re.fullmatch(r"p\d", item[0]))

    terms[:] = sorted(terms, key=atoms_first)


def _renumber_types(force: Element) -> None:
    """Number the types that index a custom force's tables by first appearance. OpenMM takes them from a set."""
    tables = [function for function in force.iterfind("Functions/*") if function.get("type") == "Discrete2DFunction"]
    if not tables or force.find("ComputedValues/*") is not None:
        return
    for place, parameter in enumerate(force.iterfind("PerParticleParameters/*"), start=1):
        if not _only_indexes_tables(parameter.attrib["name"], tables, force.get("energy", "")):
            continue
        key = f"param{place}"
        new_numbers: dict[int, int] = {}  # by the old ones
        for particle in force.iterfind("Particles/*"):
            old_number = round(float(particle.attrib[key]))
            particle.set(key, str(new_numbers.setdefault(old_number, len(new_numbers))))
        for table in tables:
            values = table[0]
            width = int(table.attrib["xsize"])
            values[:] = [values[x + width * y] for y in new_numbers for x in new_numbers]
            table.attrib.update(xsize=str(len(new_numbers)), ysize=str(len(new_numbers)))


def _only_indexes_tables(parameter: str, tables: list[Element], energy: str) -> bool:
    """Return whether the energy uses a parameter and the tables only together, as in table(type1, type2)."""
    name = re.escape(parameter)
    any_table = "|".join(re.escape(table.attrib["name"]) for table in tables)
    rest, lookups = re.subn(rf"\b({any_table})\(\s*{name}1\s*,\s*{name}2\s*\)", "", energy)
    return lookups > 0 and not re.search(rf"\b({name}[12]|{any_table})\b", rest)


def _renumber_maps(force: Element) -> None:
    """Sort the maps of a CMAPTorsionForce by their content."""
    if force.get("type") != "CMAPTorsionForce":
        return
    maps = force.findall("Maps/*")
    order = sorted(range(len(maps)), key=lambda index: tostring(maps[index]))
    for torsion in force.iterfind("Torsions/*"):
        torsion.set("map", str(order.index(int(torsion.attrib["map"]))))
    force.findall("Maps")[0][:] = [maps[index] for index in order]


def _first_difference(old: Element, new: Element, where: str) -> str | None:
    """Return the first difference between two trees in words, or None. `where` names their root."""
    for name in sorted(old.attrib.keys() | new.attrib.keys()):
        if old.get(name) != new.get(name):
            return f"in {where}, {name} was {old.get(name)} and is now {new.get(name)}"
    if len(old) != len(new):
        return f"{where} had {len(old)} entries and now has {len(new)}"
    is_a_list = len(old) > 1 and old[0].tag == old[-1].tag
    for index, (old_child, new_child) in enumerate(zip(old, new, strict=True)):
        tag = f"{old_child.tag} {index}" if is_a_list else old_child.tag
        name = old_child.get("name") or old_child.get("type") or tag
        difference = _first_difference(old_child, new_child, f"{where} > {name}")
        if difference:
            return difference
    return None
