"""What a Newton turn launches and moves, read from the compiler's output."""

import math
import re
import subprocess
from typing import NamedTuple

_INSTRUCTION = re.compile(r"^ +(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)$", re.M)
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while"}


class Instruction(NamedTuple):
    shape: str
    operation: str
    operands: list[str]
    attributes: str


class Turn(NamedTuple):
    """The kernels and copies outside the turn's inner loops, and the bytes that they move."""

    kernels: int
    loops: int
    moved: int


def _computations(text):
    found = re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    return {
        name: {
            own: Instruction(shape, operation, re.findall(r"%([\w.-]+)", operands), rest)
            for own, shape, operation, operands, rest in _INSTRUCTION.findall(body)
        }
        for name, body in found
    }


def _bytes(shape):
    return sum(
        int(bits or 8) // 8 * math.prod(int(size) for size in sizes.split(",") if size)
        for bits, sizes in re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    )


def _called(instruction, role):
    return re.search(rf"{role}=%([\w.-]+)", instruction.attributes)[1]


def _moved(instruction, body, share):
    """A kernel reads its operands once and writes its results. Of an array that holds the whole
    batch it touches only the lanes' share.
    """
    shapes = [instruction.shape, *(body[name].shape for name in set(instruction.operands))]
    return sum(
        _bytes(array) * share(array) for s in shapes for array in re.findall(r"\w+\[.*?\]", s)
    )


def newton_turn(text, replicates, lanes):
    """The turn in a compiled module's text: the loop whose own body inverts the information."""
    computations = _computations(text)

    def loops(body):
        return [each for each in body.values() if each.operation == "while"]

    def share(array):
        return lanes / replicates if str(replicates) in re.findall(r"\d+", array) else 1

    bodies = [computations[_called(w, "body")] for c in computations.values() for w in loops(c)]
    (body,) = [b for b in bodies if any("_turn" in w.attributes for w in loops(b))]
    kernels = [each for each in body.values() if each.operation not in _FREE]
    moved = sum(_moved(each, body, share) for each in kernels)
    return Turn(len(kernels), len(loops(body)), round(moved))


def registers_and_spills(folder):
    """Over the PTX that XLA has dumped: a thread's most registers, and all the bytes spilled."""
    report = "".join(
        subprocess.run(
            ["ptxas", "-arch=sm_90a", "-v", path, "-o", path.with_suffix(".cubin")],
            capture_output=True,
            text=True,
            check=True,
        ).stderr
        for path in folder.glob("*.ptx")
    )
    registers = max(map(int, re.findall(r"Used (\d+) registers", report)))
    return registers, sum(map(int, re.findall(r"(\d+) bytes spill stores", report)))
