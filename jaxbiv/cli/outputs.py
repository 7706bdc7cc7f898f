"""The files that commands write: how each kind is known again, and the checks before the work."""

import errno
import gzip
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import combinations
from pathlib import Path
from typing import BinaryIO

from jaxbiv.errors import InputError, look_up
from jaxbiv.files import check_replaceable, is_stream

#: A plot's dots per inch.
DPI = 200
_DECIMAL = re.compile(rb"(\d\.\d+)(?:e([+-]\d+))?")
_MARKED_NUMBERS = 16
_FIRST_COLUMN = re.compile(rb'(\{")?(replicate|t1|lower1)[,"]')
# So much of a file shows whether the rest is worth reading.
_HEAD = 4096
_PNG_END = b"\0\0\0\0IEND\xaeB`\x82"
_SUMMARY_TABLE = re.compile(
    rb"\\begin\{tabular\}\{[lr]+\}\n\\toprule\n"
    rb".*parameter & truth & bias & mse & coverage & failed \\\\\n\\midrule\n"
    rb"(.* \\\\\n)*\\bottomrule\n\\end\{tabular\}\n"
)


def _same_file(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)


def _check_writable(path: Path) -> None:
    target = Path(os.path.realpath(path))
    if target.is_dir():
        code = errno.EISDIR
    elif not target.parent.is_dir():
        code = errno.ENOENT
    elif not os.access(target if target.exists() else target.parent, os.W_OK):
        code = errno.EACCES
    else:
        return
    raise OSError(code, os.strerror(code), str(path))


def check_places(outputs: dict[str, Path | None], inputs: Iterable[Path] = ()) -> None:
    """Each option's file must be writable, and be neither an input nor another option's file."""
    files = {option: path for option, path in outputs.items() if path and not is_stream(path)}
    for source in inputs:
        for option, path in files.items():
            if _same_file(path, source):
                raise InputError(
                    f"{option} {path} would replace {source}, which is this command's input. "
                    "Choose another name."
                )
    for first, second in combinations(files, 2):
        if _same_file(files[first], files[second]):
            raise InputError(
                f"{first} and {second} are one file, {files[first]}. Give each its own name."
            )
    for path in files.values():
        _check_writable(path)


def marked_sample(plain: bytes) -> bytes:
    """A simulated table, spelled so that it cannot be taken for real data of the same columns.

    CSV has no comments, and a further column would be read as a covariate. So the first times get
    an exponent, as in 1.5E0, which changes no value. The case of its letter spells a checksum.
    """
    bits = iter(f"1{zlib.crc32(plain):032b}")

    def spelled(number: re.Match[bytes]) -> bytes:
        return number[1] + (b"E" if next(bits) == "1" else b"e") + (number[2] or b"0")

    return _DECIMAL.sub(spelled, plain, _MARKED_NUMBERS)


def is_sample(stream: BinaryIO) -> bool:
    """Whether `marked_sample` wrote this, and nobody has changed it since."""
    head = stream.read(_HEAD)
    if not _FIRST_COLUMN.match(head):
        return False
    content = head + stream.read()
    plain = content.replace(b"E", b"e").replace(b"e0", b"")
    return marked_sample(plain) == content != plain


def _png_chunk(text: bytes) -> bytes:
    chunk = b"tEXtComment\0" + text
    return (len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4) + _PNG_END


def _free_box(text: bytes) -> bytes:
    """AVIF's padding. The other raster formats ignore whatever follows the image."""
    return (len(text) + 8).to_bytes(4) + b"free" + text


#: For each format of image, a comment that may end the file.
_COMMENTS: dict[str, Callable[[bytes], bytes]] = {
    "png": _png_chunk,
    "svg": lambda text: b"<!-- %s -->\n" % text,
    "svgz": lambda text: gzip.compress(b"<!-- %s -->\n" % text, compresslevel=0, mtime=0),
    **dict.fromkeys(("pdf", "eps", "ps", "pgf"), lambda text: b"%% %s\n" % text),
    **dict.fromkeys(("jpg", "jpeg", "tif", "tiff", "webp", "gif", "avif"), _free_box),
}


def image_format(path: Path) -> str:
    name = path.suffix[1:].lower() or "png"
    look_up("image format", name, _COMMENTS)
    return name


def _plot_mark(body: bytes, format: str) -> bytes:
    return _COMMENTS[format](b"Drawn by jaxbiv %08x" % zlib.crc32(body))


def marked_plot(image: bytes, format: str) -> bytes:
    """The image, with a checksum that tells it from any figure that a user drew or edited."""
    body = image.removesuffix(_PNG_END)
    return body + _plot_mark(body, format)


def is_plot(content: bytes, format: str) -> bool:
    body = content[: -len(_plot_mark(b"", format))]
    return content == body + _plot_mark(body, format)


def is_summary_table(stream: BinaryIO) -> bool:
    """Whether this is a study's LaTeX table, with nothing before or after it."""
    head = stream.read(_HEAD)
    return head.startswith(rb"\begin") and bool(_SUMMARY_TABLE.fullmatch(head + stream.read()))


def is_of_our_size(image: bytes) -> bool:
    from jaxbiv.plots.style import SIZE

    width, height = (round(DPI * inches).to_bytes(4) for inches in SIZE)
    return image.startswith(b"IHDR" + width + height, 12)


def check_plot(path: Path, force: bool, is_the_same: Callable[[bytes], bool]) -> None:
    """A plot replaces a marked one, or an unmarked PNG of the very same picture."""
    format = image_format(path)

    def is_earlier(stream: BinaryIO) -> bool:
        old = stream.read()
        return is_plot(old, format) or is_the_same(old)

    check_replaceable(path, "a plot as `jaxbiv fit` left it", is_earlier, force)


def check_sample(path: Path, force: bool, is_the_same: Callable[[BinaryIO], bool]) -> None:
    """A sample replaces a marked one, or its own unmarked copy, such as `simulate > FILE` gives."""

    def is_earlier(stream: BinaryIO) -> bool:
        if is_sample(stream):
            return True
        stream.seek(0)
        return is_the_same(stream)

    check_replaceable(path, "a sample as `jaxbiv simulate` left it", is_earlier, force)


def files_of_study(folder: Path) -> Iterator[Path]:
    from jaxbiv.studies import store

    yield from (folder / name for name in (store.MANIFEST, store.SUMMARY, store.TESTS))
    for root in store.roots(folder):
        yield from (root / store.BLOCKS).rglob("*")
