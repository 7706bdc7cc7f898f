"""Any table gives pairs or an InputError, soon and in little memory."""

import sys

import pytest

from tests.support import python


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps need Linux")
def test_generated_tables_are_read_or_refused():
    done = python("-m", "tests.reading.fuzz", 200, 0)
    assert done.returncode == 0, done.stderr
    counts = [int(word) for word in done.stdout.split() if word.isdigit()]
    assert len(counts) == 6 and min(counts) > 10
