"""Checking one table of a problem file. Each part of the package declares its own table."""

import difflib
import typing
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from hpc_hybrid.errors import InputError


class Section(BaseModel):
    """A table of settings that refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_boolean_numbers(cls, value: Any, info: ValidationInfo) -> Any:
        # pydantic would read `points = true` as 1.
        wanted = cls.model_fields[info.field_name or ""].annotation
        if isinstance(value, bool) and not {bool, Any} & {wanted, *typing.get_args(wanted)}:
            raise ValueError("it does not take true or false")
        return value


S = TypeVar("S", bound=Section)


def suggest(word: str, choices: Iterable[str], prefix: str = "") -> str:
    """The sentence that follows an unknown name: the nearest valid one, and all of them."""
    names = sorted(choices)
    nearest = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.3)
    guess = f"Did you mean '{prefix}{nearest[0]}'? " if nearest else ""
    return f"{guess}The choices are: {', '.join(names)}."


def dotted(tables: Mapping[str, Any]) -> dict[str, Any]:
    """Nested tables as one, with keys such as "prior.length"."""
    flat: dict[str, Any] = {}
    for name, value in tables.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}.{key}": entry for key, entry in dotted(value).items()}
        else:
            flat[name] = value
    return flat


def parse(section: type[S], table: Any, name: str) -> S:
    """Check `table`, the problem file's [name], or raise an InputError that names the key."""
    if not isinstance(table, Mapping):
        raise InputError(f"'{name}' must be a table of keys, as in [{name}]; found {table!r}.")
    try:
        return section.model_validate(dict(table))
    except ValidationError as error:
        # A misspelt key is also reported as a missing one, and the misspelling is the cause.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(_explain(section, faults, name)) from None


def _explain(section: type[Section], faults: list[Any], name: str) -> str:
    fault = faults[0]
    path, owner = _locate(section, fault["loc"])
    key = ".".join([name, *path])
    if fault["type"] == "extra_forbidden":
        word = str(fault["loc"][-1])
        return f"Unknown key '{key}.{word}'. {suggest(word, owner.model_fields, key + '.')}"
    if fault["type"] == "missing":
        return f"The key '{key}' is required."
    # A key that takes one of several types has one complaint for each.
    reasons = dict.fromkeys(
        other["msg"].removeprefix("Value error, ").replace("Input should", "it should").rstrip(".")
        for other in faults
        if _locate(section, other["loc"])[0] == path
    )
    found = "" if isinstance(fault["input"], Mapping) else f" = {fault['input']!r}"
    return f"Bad setting {key}{found}: {', or '.join(reasons)}."


def _locate(section: type[Section], location: tuple[Any, ...]) -> tuple[list[str], type[Section]]:
    """The declared keys along a pydantic error's location, and the innermost table among them."""
    path = []
    for part in location:
        if part in section.model_fields:
            path.append(part)
            wanted = section.model_fields[part].annotation
            tables = [
                kind
                for kind in (wanted, *typing.get_args(wanted))
                if typing.get_origin(kind) is None
                and isinstance(kind, type)
                and issubclass(kind, Section)
            ]
            if not tables:
                break
            section = tables[0]
    return path, section
