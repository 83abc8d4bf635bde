"""The parameters in a force's XML, which is far quicker to read than its getters."""

from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from omm_ghmc.support.arrays import as_pairs
from omm_ghmc.support.units import Array


def pairs_of(tree: Element, path: str) -> Any:
    return as_pairs((int(item.attrib["p1"]), int(item.attrib["p2"])) for item in tree.iterfind(path))


def particles_of(tree: Element, parameters: Mapping[str, float]) -> Array:
    """Of a NonbondedForce: a row of charge, σ and ε for each, at these global parameters."""
    return _with_offsets(tree, "Particle", parameters)


def exceptions_of(tree: Element, parameters: Mapping[str, float]) -> tuple[Any, Array]:
    """Of a NonbondedForce: the pairs, and a row of charge product, σ and ε for each."""
    return pairs_of(tree, "Exceptions/*"), _with_offsets(tree, "Exception", parameters)


def _with_offsets(tree: Element, kind: str, parameters: Mapping[str, float]) -> Array:
    def numbers(item: Element) -> list[float]:
        return [float(item.attrib[key]) for key in ("q", "sig", "eps")]

    values = np.reshape([numbers(item) for item in tree.iterfind(f"{kind}s/*")], (-1, 3))
    scales = {p.attrib["name"]: float(p.attrib["default"]) for p in tree.iterfind("GlobalParameters/*")} | {
        **parameters
    }
    for offset in tree.iterfind(f"{kind}Offsets/*"):
        values[int(offset.attrib[kind.lower()])] += scales[offset.attrib["parameter"]] * np.array(numbers(offset))
    return values
