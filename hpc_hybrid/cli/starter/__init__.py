"""The problem that `init` writes: one that runs as it is, for the user to turn into their own."""

import os
from importlib import resources
from pathlib import Path

from hpc_hybrid.errors import InputError

NAMES = "problem.toml", "model.py", "data.csv"


def write_starter(folder: Path) -> list[Path]:
    """Write the starter's files into `folder`, all or none, and never over another file."""
    if taken := [name for name in NAMES if os.path.lexists(folder / name)]:
        raise InputError(
            f"{folder.absolute()} already has {' and '.join(taken)}, and nothing was written. "
            "Name another folder, as in `hpc-hybrid init my-problem`."
        )
    template = resources.files(__name__) / "template"
    written: list[Path] = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in NAMES:
            with open(folder / name, "xb") as file:
                written.append(folder / name)
                file.write((template / name).read_bytes())
    except OSError as error:
        for path in written:
            path.unlink(missing_ok=True)
        raise InputError(
            f"Cannot write the starter files in {folder}: {error.strerror}. Name another folder."
        ) from None
    return written
