"""Two real processes of one JAX program. They open sockets, so they run beside the Ray tests."""

import socket
import subprocess
import sys

import pandas as pd
import pytest

import jaxgam
from catalogue import assert_same_fit
from distributed import one_of_two
from recorded import table

pytestmark = pytest.mark.ray


def test_each_process_gets_the_model_of_all_the_rows(tmp_path):
    data = table().astype({"f": str}).sort_values(["f", "x"])
    for rank, part in enumerate([data[:70], data[70:]]):
        part.to_parquet(tmp_path / f"{rank}.parquet")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    commands = [[sys.executable, one_of_two.__file__, str(rank), str(port), tmp_path] for rank in (0, 1)]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        printed = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()

    for name, call in one_of_two.CALLS.items():
        first, second = (jaxgam.load(tmp_path / f"{name}{rank}.gam") for rank in (0, 1))
        alone = call(data)
        assert first.coefficients_.tolist() == second.coefficients_.tolist()
        assert (first.execution_path_, first.n_obs_) == ("sharded", len(data))
        assert_same_fit(first, alone, data)
        pd.testing.assert_frame_equal(first.coefficient_table(), alone.coefficient_table(), atol=1e-5)
    assert "refused: Process 1: The data has no column 'x'" in printed[0]
    assert all("different formulas" in text and "rows: 70" in text for text in printed)
    for words, count in [("contexts", 1), ("functions in context", 1), ("options", 3), ("same rows", 1)]:
        assert [text.count(words) for text in printed] == [count, count]
    assert "same rows" not in str(first.notes_)
