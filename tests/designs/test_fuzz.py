"""Any formula from a file gives a matrix or an InputError, soon and in little memory."""

import sys

import pytest

from tests.support import python


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps need Linux")
def test_generated_formulas_are_evaluated_or_refused():
    done = python("-m", "tests.designs.fuzz", 700, 0)
    assert done.returncode == 0, done.stderr
    assert min(map(int, done.stdout.split()[1:])) > 70
