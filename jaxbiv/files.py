"""Writing files so that a reader sees the old content or the new, never a part."""

import os
import uuid
from pathlib import Path

PARTIAL = ".partial"


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    target = Path(path)
    temporary = target.with_name(f"{target.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        temporary.write_bytes(content)
        os.replace(temporary, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(target)) from None
    finally:
        temporary.unlink(missing_ok=True)
