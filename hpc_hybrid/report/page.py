"""One self-contained HTML page for a run or a study, and its figures as files."""

import base64
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style

from hpc_hybrid.errors import InputError
from hpc_hybrid.report.run_page import run_content
from hpc_hybrid.report.study_page import read_study, study_content
from hpc_hybrid.report.style import Content, save
from hpc_hybrid.settings import dotted
from hpc_hybrid.storage.result import Result
from hpc_hybrid.version import __version__


def write_report(source: Path, page: Path) -> list[Path]:
    """Report on a result file or a study's folder. Returns the page, then the figures' files.

    The figures of NAME.html go in the folder NAME-figures beside it.
    """
    if page.suffix.lower() not in (".html", ".htm") or page.resolve() == source.resolve():
        raise InputError(f"The report's name must end in .html, and be its own; found {page}.")
    # A user's matplotlibrc may ask for LaTeX, or for colours that the page was not made for.
    with matplotlib.style.context("default"):
        if source.is_dir():
            content = study_content(read_study(source))
        else:
            content = run_content(Result(source))
        try:
            return _write(content, source, page)
        except OSError as error:
            raise InputError(f"Cannot write {error.filename or page}: {error.strerror}.") from None


def _write(content: Content, source: Path, page: Path) -> list[Path]:
    folder = page.with_name(f"{page.stem}-figures")
    folder.mkdir(parents=True, exist_ok=True)
    files = {plate.name: save(plate.figure, folder / plate.name) for plate in content.plates}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    text = environment.get_template("page.html").render(
        content=content,
        images={
            name: base64.b64encode(png.read_bytes()).decode() for name, (png, _) in files.items()
        },
        settings=list(_shown(content.settings)),
        source=source.resolve().name,
        folder=folder.name,
        version=__version__,
    )
    page.write_text(text, encoding="utf-8", errors="replace")
    return [page, *(path for pair in files.values() for path in pair)]


def _shown(settings: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for key, value in dotted(settings).items():
        if value is not None:
            text = json.dumps(value, ensure_ascii=False)
            yield key, text if len(text) <= 400 else text[:400] + " …"
