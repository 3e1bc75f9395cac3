"""Tells the package's output from users' own files, whatever their fields are named."""

import hashlib
from pathlib import Path

# ElementTree starts a file like this, and neither DOLFINx nor VTK does.
_UNSIGNED_INDEX = b"<?xml version='1.0' encoding='utf-8'?>"
_OF_AN_ESTIMATE = "potential", "equilibrated_flux", "indicators", "conforming", "nonconforming"
# The size of ADIOS2's index if it holds one step.
_ONE_STEP = 128


def tail(path: Path) -> bytes:
    """Return the last bytes of a file."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 128, 0))
        return file.read()


def _content(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() else b""


def _comment(size: int) -> bytes:
    return f"\n<!-- dolfinx_hdg_apost wrote the {size:20d} bytes above. -->\n".encode()


def _owner(folder: Path) -> bytes:
    """Return a signature that no longer fits once ADIOS2 has written to the folder again."""
    digest = hashlib.sha256(_content(folder / "md.idx") + _content(folder / "md.0"))
    return f"dolfinx_hdg_apost {digest.hexdigest()}".encode()


def sign(path: Path) -> None:
    """Mark a file of XML or HTML, or ADIOS2's folder, as the package's own."""
    if path.is_dir():
        (path / "owner").write_bytes(_owner(path))
    else:
        with path.open("ab") as file:
            file.write(_comment(path.stat().st_size))


def is_signed(path: Path) -> bool:
    """Return whether a text file is as `sign` left it."""
    return tail(path).endswith(_comment(path.stat().st_size - len(_comment(0))))


def _has_fields(path: Path, *names: str) -> bool:
    content = _content(path)
    return all(f'Name="{name}"'.encode() in content for name in names)


def _is_unsigned_output(path: Path, target: Path, first: Path) -> bool:
    """Return whether a file was written before there were signatures, as far as that shows."""
    names = ("u", "flux") if target == first else ("facet_tags",)
    if target.suffix == ".bp":
        # Only the fields of an estimate set such a folder apart.
        return (
            _has_fields(first / "md.0", *_OF_AN_ESTIMATE)
            and _has_fields(target / "md.0", *names)
            and len(_content(target / "md.idx")) == _ONE_STEP
            and not any((folder / "owner").exists() for folder in (first, target))
        )
    index = target.with_name(f"{target.stem}000000.pvtu")
    return (
        all(_content(file).startswith(_UNSIGNED_INDEX) for file in (target, index))
        and _content(target).count(b"<DataSet") == 1
        and _has_fields(index if path == target else path, *names)
    )


def may_replace(path: Path, target: Path, first: Path) -> bool:
    """Return whether a file is absent, empty or earlier output.

    It is a part of `target`, which is `first` or holds the facets of that.
    """
    if not path.is_file() or not path.stat().st_size:
        return not path.is_dir()
    is_own = (
        _content(target / "owner") == _owner(target) if target.suffix == ".bp" else is_signed(path)
    )
    return is_own or _is_unsigned_output(path, target, first)
