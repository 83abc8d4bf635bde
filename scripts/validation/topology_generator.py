"""Random GROMACS topologies, whose tables of types are full of repeats, reversals, wildcards and overrides."""

import itertools
import math
import random
from pathlib import Path

import numpy as np

BOX = 8.0  # nm
_FUNCTIONS = {
    "bonds": (1, 1, 2, 3, 5, 6),
    "constraints": (1, 2),
    "angles": (1, 2, 5),
    "dihedrals": (1, 2, 3, 4, 5, 9, 9, 9),
}
_SIZES = {"bonds": 2, "constraints": 2, "angles": 3, "dihedrals": 4}
_RESIDUES = ("RA", "RB")
_GRID = 24

Row = list[object]
Chain = tuple[int, ...]


class RandomTopology:
    """The same seed gives the same files. `defines` are to be passed to the reader."""

    def __init__(self, seed: int) -> None:
        self._random = random.Random(seed)
        self._rule = self._random.choice((1, 2, 3))
        self._generates_pairs = self._chance(0.7)
        self._orders_like_leap = self._chance(0.25)
        self._has_bonded_types = not self._orders_like_leap and self._chance(0.5)
        names = self._random.sample(["CA", "CB", "N3", "OS", "2C", "h1"], self._random.randint(2, 4))
        self._bonded = {
            name: self._random.choice(("P", "Q", "R")) if self._has_bonded_types else name for name in names
        }
        self._tables: dict[str, list[Row]] = {section: [] for section in (*_SIZES, "cmap")}
        self._blocks: dict[tuple[str, ...], list[Row]] = {}
        self._macros: list[str] = []
        self._positions: list[np.ndarray] = []
        self.defines = ["CHOSEN"] if self._chance(0.5) else []

    def _chance(self, probability: float) -> bool:
        return self._random.random() < probability

    def _number(self, low: float, high: float) -> float:
        """Return a short number, at times one without a decimal point."""
        value = self._random.uniform(low, high)
        if high - low > 3 and self._chance(0.3):
            return round(value)
        return float(f"{value:.4g}")

    def _either_way(self, items: list) -> list:
        return items[::-1] if self._chance(0.5) else items

    def _lennard_jones(self) -> Row:
        sigma = self._number(0.08, 0.15)
        epsilon = 0 if self._chance(0.1) else self._number(0.2, 8)
        if self._rule == 1:
            return [0 if self._chance(0.1) else 4 * epsilon * sigma**6, 4 * epsilon * sigma**12]
        return [-sigma if self._chance(0.04) else sigma, epsilon]

    def _values(self, section: str, function: int) -> Row:
        number = self._number
        length = number(0.12, 0.18)
        angle = [number(95, 130), number(20, 200)]
        cosine = [number(-180, 360), number(-9, 9), self._random.randint(0, 6)]
        return {
            "bonds": {2: [length, number(1e4, 1e5)], 3: [length, number(50, 300), number(2, 9)], 5: []}.get(
                function, [length, number(500, 5000)]
            ),
            "constraints": [length],
            "angles": [*angle, number(0.2, 0.3), number(0, 3000)] if function == 5 else angle,
            "dihedrals": {
                2: [number(-180, 360), number(1, 9)],
                3: [number(-9, 9) for _ in range(6)],
                5: [number(-9, 9) for _ in range(4)],
            }.get(function, cosine),
        }[section]

    def _add_types(self, section: str, function: int, types: list[str]) -> None:
        """Make sure that a table has an entry for these types, and often several that compete."""
        for _ in range(self._random.choice((1, 1, 2, 3))):
            names = self._either_way(types)
            written = names
            if section == "dihedrals" and function != 5 and self._chance(0.2):
                written = [names[0], names[3]] if function == 2 else names[1:3]
                names = [names[0], "X", "X", names[3]] if function == 2 else ["X", *written, "X"]
            elif section == "dihedrals" and function != 5:
                names = ["X" if self._chance(0.25) else name for name in names]
                written = names
            rows = [[*written, function, *self._values(section, function)]]
            if section == "dihedrals" and function in (1, 9):
                rows = self._block(tuple(min(names, names[::-1])), written, rows)
            self._tables[section] += rows

    def _block(self, key: tuple[str, ...], written: list[str], rows: list[Row]) -> list[Row]:
        """GROMACS lets function 9 repeat a block of one line, and refuses any other second block."""
        earlier = self._blocks.get(key)
        if rows[0][-4] == 1:
            self._blocks[key] = rows * len(earlier or rows)
            return rows
        if earlier is None:
            rows += [[*written, 9, *self._values("dihedrals", 9)] for _ in range(self._random.choice((0, 0, 1, 2)))]
            self._blocks[key] = rows
            return rows
        return [[*written, 9, *earlier[0][-3:]]] if len(earlier) == 1 else []

    def _term(self, section: str, atoms: Chain, types: list[str], function: int = 0) -> Row:
        """Return a line whose parameters come from a table, from a macro, or from the line itself."""
        function = function or self._random.choice(_FUNCTIONS[section])
        row: Row = [*self._either_way([i + 1 for i in atoms]), function]
        values = self._values(section, function)
        if values and self._chance(0.7):
            self._add_types(section, function, [self._bonded[types[i]] for i in atoms])
            return row[:-1] if function == 1 and self._chance(0.2) else row
        if values and self._chance(0.4):
            self._macros.append(f"#define term_{len(self._macros)} {_joined(values)}")
            return [*row, f"term_{len(self._macros) - 1}"]
        return row + values

    def _pair(self, i: int, j: int) -> Row:
        row: Row = self._either_way([i + 1, j + 1])
        if self._chance(0.1):
            return [*row, 2, *(self._number(-0.9, 0.9) for _ in range(3)), *self._lennard_jones()]
        return [*row, 1, *self._lennard_jones()] if self._chance(0.2) else [*row, 1]

    def _cmap(self, atoms: Chain, types: list[str], residues: list[str]) -> Row:
        for _ in range(self._random.randint(1, 2)):
            names = [self._bonded[types[i]] for i in atoms]
            if self._chance(0.5):
                names = [f"{self._bonded[types[i]]}-{self._random.choice((residues[i], '*'))}" for i in atoms]
            a, b, c = (self._number(-5, 5) for _ in range(3))
            angles = np.linspace(-math.pi, math.pi, _GRID, endpoint=False)
            grid = [[round(a * math.sin(x + 1) + b * math.cos(2 * y + c + x), 4) for y in angles] for x in angles]
            self._tables["cmap"].append([*names, 1, _GRID, _GRID, *("\\\n" + _joined(row) for row in grid)])
        return [*(i + 1 for i in atoms), 1]

    def _site(self, site: int, chain: Chain) -> tuple[str, Row]:
        """Return the section and the line of a virtual site on the first atoms of a chain of four."""
        i, j, k, m = (atom + 1 for atom in chain)
        a, b = (self._number(0.3, 0.45) for _ in range(2))
        count, row = self._random.choice(
            [
                ("2", [i, j, 1, a]),
                ("3", [i, j, k, 1, a, b]),
                ("3", [j, i, k, 2, a, -b / 4]),
                ("3", [i, j, k, self._random.choice((3, -3)), 300 * a, b / 4]),
                ("3", [j, i, k, self._random.choice((4, -4)), -a, -b, 9 * a]),
                ("4", [j, i, k, m, 2, 3 * a, 2 * b, 0.1]),
                ("n", [self._random.choice((1, 2)), *[i, j, k, m][: self._random.randint(2, 4)]]),
                ("n", [3, i, a, j, b, k, 1, m, 2]),
            ]
        )
        return f"virtual_sites{count}", [site + 1, *row]

    def _shape(self, size: int) -> tuple[list[Chain], list[np.ndarray]]:
        """Return the bonds and the positions of a branched molecule with no straight angle and no overlap."""
        bonds: list[Chain] = []
        positions = [np.zeros(3)]
        while len(positions) < size:
            parent = (
                len(positions) - 1
                if len(positions) < 4 or self._chance(0.6)
                else self._random.randrange(len(positions))
            )
            step = np.array([self._random.gauss(0, 1) for _ in range(3)])
            place = positions[parent] + 0.15 * step / np.linalg.norm(step)
            gaps = [np.linalg.norm(place - other) for i, other in enumerate(positions) if i != parent]
            if all(gap > 0.19 and not 0.285 < gap < 0.301 for gap in gaps):
                bonds.append((parent, len(positions)))
                positions.append(place)
        return bonds, positions

    def _molecule(self, name: str, copies: int) -> str:
        size = self._random.randint(5, 8)
        bonds, positions = self._shape(size)
        chains = {2: bonds + [bond[::-1] for bond in bonds]}
        for length in (3, 4, 5):
            steps = itertools.product(chains[length - 1], chains[2])
            chains[length] = [(*chain, j) for chain, (i, j) in steps if i == chain[-1] and j not in chain]
        total = size + self._random.choice((0, 0, 1, 2))
        types = self._random.choices(list(self._bonded), k=total)
        residues = [_RESIDUES[i >= 3] for i in range(total)]
        rows: dict[str, list[Row]] = {
            name: [] for name in ("atoms", *_SIZES, "pairs", "pairs_nb", "cmap", "exclusions")
        }
        for i in range(total):
            row = [i + 1, types[i], 1 + (i >= 3), residues[i], f"C{i}", 1, self._number(-0.4, 0.4)]
            rows["atoms"].append([*row, 0] if i >= size else [*row, 13][: self._random.randint(6, 8)])
        for bond in bonds:
            section = "constraints" if self._chance(0.25) else "bonds"
            rows[section].append(self._term(section, bond, types))
        if self._chance(0.2):
            rows["bonds"].append(self._term("bonds", (0, size - 1), types))
        for section in ("angles", "dihedrals"):
            wanted = (chain for chain in chains[_SIZES[section]] if self._chance(0.45))
            rows[section] += [self._term(section, chain, types) for chain in wanted]
        rows["pairs"] += [self._pair(chain[0], chain[3]) for chain in chains[4] if self._chance(0.45)]
        if self._chance(0.3):
            rows["pairs"].append(self._pair(*self._random.sample(range(size), 2)))
        if self._chance(0.1):
            rows["pairs_nb"].append([1, 4, 1, 0.3, -0.2, *self._lennard_jones()])
        if self._chance(0.4):
            rows["exclusions"].append(self._random.choices(range(1, total + 1), k=3))
        if chains[5] and not self._has_bonded_types and self._chance(0.4):  # GROMACS 2026 refuses the two together.
            rows["cmap"].append(self._cmap(self._random.choice(chains[5]), types, residues))
        for site in range(size, total):
            chain = self._random.choice(chains[4])
            section, row = self._site(site, chain)
            rows.setdefault(section, []).append(row)
            rows["exclusions"].append([site + 1, *range(1, total + 1)])
            if self._chance(0.5):
                rows["bonds"].append(self._term("bonds", (site, self._random.choice(chain[:2])), types))
            if self._chance(0.5) and section not in ("virtual_sites2", "virtual_sitesn"):
                rows["angles"].append(self._term("angles", (site, *chain[:2]), types))
            if section not in ("virtual_sites2", "virtual_sitesn") and self._chance(0.3):
                rows["dihedrals"].append(self._term("dihedrals", (site, chain[1], chain[0], chain[2]), types))
        for _ in range(copies):
            self._place(positions + [np.full(3, 0.05)] * (total - size))
        text = f"[ moleculetype ]\n{name} {self._random.choice((0, 1, 2, 3, 3, 3, 4))}\n"
        return text + "".join(self._section(section, lines) for section, lines in rows.items())

    def _water(self) -> str:
        name = next(iter(self._bonded))
        atoms = [[i + 1, name, 1, "SOL", *atom] for i, atom in enumerate(_WATER)]
        self._place([np.zeros(3), np.array([0.1, 0, 0]), np.array([-0.033, 0.094, 0])])
        text = "[ moleculetype ]\nSOL 2\n" + self._section("atoms", atoms) + "[ settles ]\n1 1 0.1 0.1633\n"
        return text + self._section("exclusions", [[1, 2, 3], [2, 3]] if self._chance(0.7) else [])

    def _place(self, positions: list[np.ndarray]) -> None:
        """Put a molecule on top of those that are there."""
        top = max((place[2] for place in self._positions), default=2.0)
        shift = np.array([4, 4, top + 0.25 - min(place[2] for place in positions)])
        self._positions += [place + shift for place in positions]

    def _section(self, name: str, rows: list[Row]) -> str:
        """Return a section, with comments and with conditions around some of its lines."""
        if not rows:
            return ""
        text = f"[ {name.upper()} ]\n" if self._chance(0.03) else f"[ {name} ] ; a comment\n"
        for row in rows:
            line = _joined(row) + "\n"
            if name in ("angles", "dihedrals", "pairs") and self._chance(0.1):
                condition = self._random.choice(("CHOSEN", "FLEXIBLE", "GONE", "CHOSEN ; a comment"))
                line = f"#{self._random.choice(('ifdef', 'ifndef'))} {condition}\n#undef term_0x\n#else\n{line}#endif\n"
            text += line
        return text

    def _force_field(self) -> str:
        names = list(self._bonded)
        defaults = [1, self._rule, "yes" if self._generates_pairs else "no", self._number(0, 1), self._number(0, 1)]
        atom_types = []
        for name in names + self._random.sample(names, self._random.randint(0, 1)):
            optional = [self._bonded[name]] if self._has_bonded_types else []
            optional += [6] if self._chance(0.5) else []
            charge = 0 if self._chance(0.5) else self._number(-0.3, 0.3)
            atom_types.append([name, *optional, self._number(5, 16), charge, "A", *self._lennard_jones()])
        couples = [list(couple) for couple in itertools.combinations_with_replacement(names, 2)]
        overrides = self._random.choices(couples, k=self._random.choice((0, 0, 1, 4)))
        pair_types = self._random.choices(couples, k=self._random.randint(0, 3))
        if not self._generates_pairs:
            pair_types += couples
        text = "#define GONE\n#undef GONE\n" + "".join(f"{macro}\n" for macro in self._macros)
        if self._orders_like_leap:
            text += "#define _FF_AMBER_LEAP_ATOM_REORDERING\n"
        text += self._section("defaults", [defaults[: self._random.choice((3, 4, 5, 5, 5))]])
        text += self._section("atomtypes", atom_types)
        for section, chosen in (("nonbond_params", overrides), ("pairtypes", pair_types)):
            text += self._section(section, [[*self._either_way(pair), 1, *self._lennard_jones()] for pair in chosen])
        for section, rows in self._tables.items():
            text += self._section(section.removesuffix("s") + "types", rows)
        return text

    def write(self, folder: Path) -> None:
        """Write topol.top, the file that it includes, and conf.gro."""
        counts = {"ONE": self._random.randint(1, 2), "TWO": self._random.randint(0, 1)}
        molecules = "".join(self._molecule(name, count) for name, count in counts.items())
        if self._chance(0.2):
            molecules += self._water()
            counts["sol"] = 1
        (folder / "types.itp").write_text(self._force_field())
        listed = "".join(f"{name} {count}\n" for name, count in counts.items())
        (folder / "topol.top").write_text(
            f'#include "types.itp"\n{molecules}[ system ]\nrandom\n[ molecules ]\n{listed}'
        )
        atoms = [f"    1RA       C{i:5}{x:8.3f}{y:8.3f}{z:8.3f}" for i, (x, y, z) in enumerate(self._positions, 1)]
        (folder / "conf.gro").write_text("\n".join(["random", str(len(atoms)), *atoms, f"{BOX} {BOX} {BOX}", ""]))


_WATER = (("OW", 1, -0.4, 16), ("HW1", 1, 0.2, 1), ("HW2", 1, 0.2, 1))


def _joined(row: Row | list[float]) -> str:
    return " ".join(map(str, row))
