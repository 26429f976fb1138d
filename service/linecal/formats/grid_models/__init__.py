"""Planning models: MATPOWER, PSS/E RAW 33 to 35, and CGMES."""

import re
from collections.abc import Mapping
from pathlib import Path

from linecal.formats.grid_models import cgmes, matpower, raw
from linecal.formats.grid_models.text import ModelText, Parsed, read_bytes
from linecal.model.errors import InputError, nearest
from linecal.model.grid import GridModel

__all__ = ["patch_model", "read_grid_model"]


def read_grid_model(path: Path | str) -> GridModel:
    path = Path(path)
    return cgmes.read(path) if _is_cgmes(path) else _parse(ModelText(path)).model


def patch_model(path: Path | str, changes: Mapping[str, Mapping[str, float]]) -> bytes:
    """The user's file with only these numbers changed. A CGMES folder comes back as a zip.

    `changes` gives `r_ohm`, `x_ohm` or `b_us` by the model's own branch id.
    """
    path = Path(path)
    if _is_cgmes(path):
        _check(path, cgmes.read(path), changes)
        return cgmes.patch(path, changes)
    text = ModelText(path)
    parsed = _parse(text)
    _check(path, parsed.model, changes)
    return text.replaced(edit for name, values in changes.items() for edit in parsed.editors[name](values))


def _check(path: Path, model: GridModel, changes: Mapping[str, Mapping[str, float]]) -> None:
    for name, values in changes.items():
        if name not in model.branch:
            near = ", ".join(nearest(name, model.branch))
            raise InputError(f'{path}: there is no branch "{name}". The nearest ids are: {near}.')
        if fixed := sorted(set(values) - set(model.branch[name].writable)):
            raise InputError(
                f'{path}: {", ".join(fixed)} of branch "{name}" cannot be written; set it by hand.'
            )


def _is_cgmes(path: Path) -> bool:
    return path.is_dir() or read_bytes(path, 64).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(
        (b"PK\x03\x04", b"<")
    )


def _parse(text: ModelText) -> Parsed:
    if text.content.startswith("MATLAB"):
        raise InputError(
            f"{text.path}: is a binary MAT-file. Write it as a .m file with MATPOWER's savecase."
        )
    if text.path.suffix.lower() == ".m" or re.search(r"\.\s*baseMVA\s*=", text.content):
        return matpower.parse(text)
    return raw.parse(text)
