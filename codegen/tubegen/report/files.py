"""A report replaces an earlier report, and no other file."""

import os
from pathlib import Path
from typing import Any

import jinja2

from tubegen.errors import ArgumentError
from tubegen.files.storage import replacing, writing_to

SIGNATURE = '<!DOCTYPE html>\n<html lang="en" data-generator="tubegen">'


def require_replaceable(path: Path) -> None:
    if not path.parent.is_dir():
        raise ArgumentError(f"cannot write {path}: there is no folder {path.parent}")
    if os.path.lexists(path) and not _is_report(path):
        raise ArgumentError(
            f"{path} exists and is not a tubegen report; move it away, or choose another name"
        )


def write_report(path: Path, template: str, **values: Any) -> None:
    require_replaceable(path)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tubegen.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    html = f"{SIGNATURE}\n{environment.get_template(template).render(values)}\n"
    with writing_to(path), replacing(path) as draft:
        draft.write_bytes(html.encode(errors="backslashreplace"))


def _is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open(errors="replace") as file:
        return file.read(len(SIGNATURE)) == SIGNATURE
