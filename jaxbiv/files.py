"""Stored files: writing one whole or not at all, and checking its format."""

import os
import uuid
from collections.abc import Mapping
from pathlib import Path

from jaxbiv.errors import InputError

PARTIAL = ".partial"


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """A reader sees the old content or the new, never a part."""
    target = Path(path)
    temporary = target.with_name(f"{target.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        temporary.write_bytes(content)
        os.replace(temporary, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(target)) from None
    finally:
        temporary.unlink(missing_ok=True)


def check_format(document: object, name: str, newest: int, subject: object) -> None:
    """Refuse a document that is not in some version of this format, up to the newest."""
    if not isinstance(document, Mapping) or document.get("format") != name:
        raise InputError(f"{subject} is not in the {name} format.")
    if document.get("version") not in range(1, newest + 1):
        raise InputError(
            f"{subject} has format version {document.get('version')}, and this jaxbiv reads up to "
            f"version {newest}. Upgrade jaxbiv to open it."
        )
