"""Long runs hold on to nothing."""

import json
from pathlib import Path

import pytest
from ranks import mpirun, serial_only

HERE = str(Path(__file__).parent)


@serial_only
@pytest.mark.starts_ranks
def test_500_cycles_keep_memory_and_communicators_flat():
    output = mpirun(
        2, "-c", f"import sys; sys.path[:0] = [{HERE!r}]; import cycles; cycles.main(500)"
    )
    for megabytes, communicators in json.loads(output.splitlines()[-1]):
        assert megabytes < 10
        assert communicators < 50
