"""Finding and reading a problem's TOML file."""

import tomllib
from pathlib import Path
from typing import Any

from hpc_hybrid.errors import InputError
from hpc_hybrid.problems.overrides import plain
from hpc_hybrid.problems.text import decode, read_bytes

BUILTIN = Path(__file__).parent / "builtin"


def builtin_names() -> list[str]:
    """The problems that ship with the package."""
    return sorted(path.stem for path in BUILTIN.glob("*.toml"))


def read_problem_file(path: Path) -> dict[str, Any]:
    """The tables in a problem file."""
    text, _ = decode(read_bytes(path), path)
    try:
        return plain(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
