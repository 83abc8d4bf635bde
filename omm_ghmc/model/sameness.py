"""Whether two Systems have the same physics, however their terms are ordered and their types numbered."""

import re
from xml.etree.ElementTree import Element, fromstring, tostring

from omm_ghmc.support.contexts.states import PREFIX

_WITHOUT_EFFECT = ("openmmVersion", "randomSeed", "forceGroup", "recipForceGroup")
_SAME_BACKWARDS = {"Constraints", "Bonds", "Angles", "Torsions", "Exceptions", "Exclusions"}
_UNORDERED = _SAME_BACKWARDS | {"GlobalParameters", "ParticleOffsets", "Functions", "Set1", "Set2"}
_DIRECTED = ("CustomCompoundBondForce", "CustomCentroidBondForce", "CMAPTorsionForce")


def physical_difference(old: str, new: str) -> str | None:
    """The first difference between two Systems' XML that can change an energy or the dynamics."""
    return None if old == new else _difference(_canonical(old), _canonical(new), "the System")


def _canonical(xml: str) -> Element:
    root = fromstring(xml)
    for element in root.iter():
        element.text = element.tail = None
        element.attrib = {key: value for key, value in sorted(element.items()) if key not in _WITHOUT_EFFECT}
    for constraints in root.iterfind("Constraints"):
        _sort(constraints, backwards_too=True)
    for forces in root.iterfind("Forces"):
        # A GHMCIntegrator adds forces to a System that do not change it.
        forces[:] = [force for force in forces if not force.attrib.pop("name", "").startswith(PREFIX)]
        for force in forces:
            _renumber_types(force)
            _renumber_maps(force)
            reversible = force.get("type") not in _DIRECTED and not force.get("type", "").startswith("Amoeba")
            for terms in force.iter():
                # An offset names its exception by number.
                numbered = terms.tag == "Exceptions" and force.find("ExceptionOffsets/*") is not None
                if terms.tag in _UNORDERED and not numbered:
                    _sort(terms, reversible and terms.tag in _SAME_BACKWARDS and terms in list(force))
        forces[:] = sorted(forces, key=lambda force: (force.get("type"), force.get("energy", ""), tostring(force)))
    return root


def _sort(terms: Element, backwards_too: bool) -> None:
    for term in terms if backwards_too else ():
        keys = [key for key in ("p1", "p2", "p3", "p4") if key in term.attrib]
        atoms = [term.attrib[key] for key in keys]
        term.attrib.update(zip(keys, min(atoms, atoms[::-1]), strict=True))
    terms[:] = sorted(terms, key=lambda term: sorted(term.items(), key=lambda item: not re.fullmatch(r"p\d", item[0])))


def _renumber_types(force: Element) -> None:
    """Number the types that index a custom force's tables by first appearance. OpenMM takes them from a set."""
    energy, particles = force.get("energy", ""), force.findall("Particles/*")
    tables = [function for function in force.iterfind("Functions/*") if function.get("type") == "Discrete2DFunction"]
    for k, parameter in enumerate(force.iterfind("PerParticleParameters/*") if tables else ()):
        name, key = re.escape(parameter.attrib["name"]), f"param{k + 1}"
        names = "|".join(re.escape(table.attrib["name"]) for table in tables)
        rest, uses = re.subn(rf"\b({names})\(\s*{name}1\s*,\s*{name}2\s*\)", "", energy)
        if not uses or re.search(rf"\b({name}[12]|{names})\b", rest) or force.find("ComputedValues/*") is not None:
            continue
        order: dict[int, int] = {}
        for particle in particles:
            particle.set(key, str(order.setdefault(round(float(particle.attrib[key])), len(order))))
        for table in tables:
            values, width = table[0], int(table.attrib["xsize"])
            values[:] = [values[x + width * y] for y in order for x in order]
            table.attrib.update(xsize=str(len(order)), ysize=str(len(order)))


def _renumber_maps(force: Element) -> None:
    if force.get("type") == "CMAPTorsionForce":
        maps = force.findall("Maps/*")
        order = sorted(range(len(maps)), key=lambda k: tostring(maps[k]))
        for torsion in force.iterfind("Torsions/*"):
            torsion.set("map", str(order.index(int(torsion.attrib["map"]))))
        force.findall("Maps")[0][:] = [maps[k] for k in order]


def _difference(old: Element, new: Element, where: str) -> str | None:
    for name in sorted(old.attrib.keys() | new.attrib.keys()):
        if old.get(name) != new.get(name):
            return f"in {where}, {name} was {old.get(name)} and is now {new.get(name)}"
    if len(old) != len(new):
        return f"{where} had {len(old)} entries and now has {len(new)}"
    for i, (a, b) in enumerate(zip(old, new, strict=True)):
        repeated = len(old) > 1 and old[0].tag == old[-1].tag
        name = a.get("name") or a.get("type") or (f"{a.tag} {i}" if repeated else a.tag)
        if found := _difference(a, b, f"{where} > {name}"):
            return found
    return None
