"""The parameters in a nonbonded force's XML, which is far quicker to read than its getters."""

import math
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import numpy as np
import openmm

from omm_ghmc.support.arrays import as_pairs
from omm_ghmc.support.jit.records import Indices, Indices2D
from omm_ghmc.support.units import Array

MOST_TYPES = 500  # of a custom force, since each pair of them is measured


@dataclass(frozen=True)
class ParticleType:
    """What a custom force knows of a particle: its attributes in the XML, and the sets that it is in.

    Each interaction group has two sets, which stand side by side.
    """

    parameters: tuple[tuple[str, str], ...]
    in_sets: tuple[bool, ...]


def tree_of(force: openmm.Force) -> Element:
    """Return a force's XML. Unlike the force, it may be kept: a System frees a force that is removed from it."""
    return fromstring(openmm.XmlSerializer.serialize(force))


def force_of(tree: Element) -> openmm.Force:
    return openmm.XmlSerializer.deserialize(tostring(tree, "unicode"))


def with_only(tree: Element, **children: list[Element]) -> Element:
    """Return a copy of a force's XML in which the named lists hold the given entries."""
    copy = Element(tree.tag, dict(tree.attrib))
    for child in tree:
        if child.tag in children:
            SubElement(copy, child.tag).extend(children[child.tag])
        else:
            copy.append(deepcopy(child))
    return copy


def global_names(tree: Element) -> list[str]:
    return [parameter.attrib["name"] for parameter in tree.iterfind("GlobalParameters/*")]


def pairs_of(tree: Element, path: str) -> Indices2D:
    return as_pairs((int(item.attrib["p1"]), int(item.attrib["p2"])) for item in tree.iterfind(path))


def particles_of(tree: Element, parameters: Mapping[str, float]) -> Array:
    """Return a row of charge, σ and ε for each particle of a NonbondedForce, at these global parameters."""
    return _with_offsets(tree, "Particle", parameters)


def exceptions_of(tree: Element, parameters: Mapping[str, float]) -> tuple[Indices2D, Array]:
    """Return the pairs of a NonbondedForce's exceptions, and a row of charge product, σ and ε for each."""
    return pairs_of(tree, "Exceptions/*"), _with_offsets(tree, "Exception", parameters)


def _numbers(item: Element) -> list[float]:
    return [float(item.attrib[key]) for key in ("q", "sig", "eps")]


def _with_offsets(tree: Element, kind: str, parameters: Mapping[str, float]) -> Array:
    values = np.reshape([_numbers(item) for item in tree.iterfind(f"{kind}s/*")], (-1, 3))
    scales = {item.attrib["name"]: float(item.attrib["default"]) for item in tree.iterfind("GlobalParameters/*")}
    scales.update(parameters)
    for offset in tree.iterfind(f"{kind}Offsets/*"):
        values[int(offset.attrib[kind.lower()])] += scales[offset.attrib["parameter"]] * np.array(_numbers(offset))
    return values


def ewald_alpha(tree: Element) -> float:
    """Return the α that OpenMM gives a NonbondedForce, or 0 if it has no Ewald sum."""
    method = int(tree.attrib["method"])
    if method <= openmm.NonbondedForce.CutoffPeriodic:
        return 0.0
    if method != openmm.NonbondedForce.Ewald and float(tree.attrib["alpha"]):
        return float(tree.attrib["alpha"])
    return math.sqrt(-math.log(2 * float(tree.attrib["ewaldTolerance"]))) / float(tree.attrib["cutoff"])


def lennard_jones(sigmas: Array, epsilons: Array) -> Array:
    """Return c₁₂ and c₆ along a new last axis, for 4ε [(σ/r)¹² - (σ/r)⁶] = c₁₂ / r¹² + c₆ / r⁶."""
    return np.stack([4 * epsilons * sigmas**12, -4 * epsilons * sigmas**6], axis=-1)


def particle_types(tree: Element) -> tuple[list[ParticleType], Indices]:
    """Return the distinct particles of a custom force, and each particle's place among them."""
    sets = []
    for group in tree.iterfind("InteractionGroups/*"):
        sets += [{int(particle.attrib["index"]) for particle in side} for side in group]
    known: dict[ParticleType, int] = {}
    types = []
    for index, particle in enumerate(tree.iterfind("Particles/*")):
        kind = ParticleType(tuple(particle.items()), tuple(index in members for members in sets))
        types.append(known.setdefault(kind, len(known)))
    return list(known), np.array(types)


def times_counted(first: ParticleType, second: ParticleType) -> int:
    """Return how many interaction groups hold a pair of these types, or 1 if the force has no groups."""
    own = first.in_sets
    other = second.in_sets
    if not own:
        return 1
    return sum((own[k] and other[k + 1]) or (own[k + 1] and other[k]) for k in range(0, len(own), 2))
