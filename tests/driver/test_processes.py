"""With two processes, a failure in one ends both."""

import json
import socket

import pytest

from tests.driver.tools import child, output

EXPECTED = {
    "locked": ("CheckpointError", "in use"),
    "foreign": ("CheckpointError", "`key` differs"),
    "corrupt": ("CheckpointError", "corrupt"),
    "unshared": ("CheckpointError", "not the same folder"),
    "no room": ("MemoryError", "room"),
    "failing write": ("OSError", "Could not write"),
    "bad starts": ("ValueError", "not finite"),
    "resumed": ("Result", "20 draws"),
}


@pytest.mark.study
def test_a_failure_in_one_process_is_raised_in_both(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [child("fail", tmp_path, port, process) for process in (0, 1)]
    try:
        reports = [json.loads(output(process).splitlines()[-1]) for process in processes]
    finally:
        processes[1].kill()
    for report in reports:
        for case, (kind, words) in EXPECTED.items():
            assert report[case][0] == kind and words in report[case][1], (case, report[case])
    assert "Process 0" in reports[1]["locked"][1]
    assert "Process 1" in reports[0]["no room"][1]
