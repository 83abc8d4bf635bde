"""Set up .venv in the checkout if need be, and run omm-ghmc, the tests or Sphinx in it. Needs only Python 3.11+.

python3 scripts/bootstrap.py run JOB.toml    # or any other arguments of omm-ghmc
python3 scripts/bootstrap.py test            # further arguments go to pytest
python3 scripts/bootstrap.py docs            # the site, in build/docs
"""

import hashlib
import os
import re
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = str(ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))


def install(extras: str) -> None:
    requirements = (ROOT / "pyproject.toml").read_bytes() + f"{ROOT}{extras}".encode()
    receipt = ENVIRONMENT / f"installed-{hashlib.sha256(requirements).hexdigest()[:12]}"
    if not receipt.exists():
        print(f"Installing into {ENVIRONMENT}", file=sys.stderr)
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
        if subprocess.call([PYTHON, "-m", "pip", "install", "--quiet", "--editable", f".{extras}"], cwd=ROOT):
            sys.exit("The installation failed; pip's message is above.")
        receipt.touch()


def extras_for(arguments: list[str]) -> str:
    """Return the extra that a job among the arguments needs for its calculator. The command reports a bad job."""
    for argument in arguments:
        if argument.lower().endswith(".toml") and Path(argument).is_file():
            line = re.search(r"^\s*calculator\s*=.*", Path(argument).read_text(errors="replace"), re.MULTILINE)
            if line:
                return "[xtb]" if "tblite" in line[0].lower() else "[ase]"
    return ""


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("omm_ghmc needs Python 3.11 or later.")
    if sys.argv[1:2] == ["test"]:
        install("[test]")
        os.chdir(ROOT)
        command = [PYTHON, "-m", "pytest", "--numprocesses", "2", "--dist", "worksteal", *sys.argv[2:]]
    elif sys.argv[1:2] == ["docs"]:
        install("[docs]")
        os.chdir(ROOT)
        command = [PYTHON, "-m", "sphinx", "--fail-on-warning", "--fresh-env", "--quiet", "docs", "build/docs"]
    else:
        install(extras_for(sys.argv[1:]))
        command = [PYTHON, "-m", "omm_ghmc", *sys.argv[1:]]
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(PYTHON, command)


if __name__ == "__main__":
    main()
