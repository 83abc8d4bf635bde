"""The source files on which a compiled kernel can depend.

numba freezes into a kernel the functions that it calls and the constants that it reads. It can reach those only through
the imports of its module, and theirs in turn.
"""

import ast
import hashlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]


def source_digest(file: Path) -> str:
    """Return a name that changes with the text of the file, and of all that it imports from the package."""
    digest = hashlib.sha256()
    for source in sorted(dependencies(file)):
        digest.update(hashlib.sha256(_text(source)).digest())
    return digest.hexdigest()[:16]


def dependencies(file: Path) -> set[Path]:
    """Return the file, and those of the package that it imports, directly or not."""
    found = {file}
    waiting = [file]
    while waiting:
        new = _imported_files(waiting.pop()) - found
        found |= new
        waiting.extend(new)
    return found


@cache
def _text(file: Path) -> bytes:
    return file.read_bytes()


@cache
def _imported_files(file: Path) -> frozenset[Path]:
    """Return the files that the file's own import statements name, absolutely within the package or relatively."""
    files = []
    for statement in _statements(ast.parse(_text(file))):
        if isinstance(statement, ast.Import):
            for alias in statement.names:
                parts = alias.name.split(".")
                if parts[0] == _PACKAGE.name:  # `import a.b` gives access to all that `a` imports, too
                    files += [_file_of(_PACKAGE.joinpath(*parts[1:end])) for end in range(1, len(parts) + 1)]
        elif isinstance(statement, ast.ImportFrom):
            parts = statement.module.split(".") if statement.module else []
            if statement.level:
                module = file.parents[statement.level - 1].joinpath(*parts)
            elif parts[0] == _PACKAGE.name:
                module = _PACKAGE.joinpath(*parts[1:])
            else:
                continue
            if module.is_dir():  # each name is a submodule, or else comes from __init__.py
                files += [_file_of(module / alias.name) or _file_of(module) for alias in statement.names]
            else:
                files.append(_file_of(module))
    return frozenset(found for found in files if found is not None)


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """Yield the statements at any depth, other than those that only a type checker runs."""
    for block in ("body", "orelse", "finalbody", "handlers", "cases"):
        if block == "body" and isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            continue
        for statement in getattr(node, block, ()):
            yield statement
            yield from _statements(statement)


def _file_of(module: Path) -> Path | None:
    """Return the source file of a module or a package, given its path without a suffix."""
    for file in (module / "__init__.py", module.with_suffix(".py")):
        if file.is_file():
            return file
    return None
