"""Executors, and work that travels without its files."""

import os
import pickle
import socket
import subprocess
import sys
import threading

import pytest

from dto.errors import ProblemError
from dto.executors import LocalProcesses, Packed, Serial, WorkerLost, open_executor


def test_a_dead_worker_loses_only_its_own_task(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "64")
    with LocalProcesses(2) as executor:
        doomed = executor.submit(os._exit, 1)
        others = [executor.submit(os.getenv, "OPENBLAS_NUM_THREADS") for _ in range(4)]
        with pytest.raises(WorkerLost):
            doomed.result()
        assert [future.result() for future in others] == ["1"] * 4
        assert executor.submit(os.getpid).result() != os.getpid()


def test_a_script_needs_no_guard_and_workers_need_none_of_its_files(tmp_path):
    (tmp_path / "helper.py").write_text("FACTOR = 7\ndef times(n):\n    return FACTOR * n\n")
    (tmp_path / "script.py").write_text(
        "import os, helper\n"
        "from dto.executors import open_executor, pack\n"
        "os.remove(helper.__file__)\n"
        "with open_executor(workers=2, tasks=3) as executor:\n"
        "    print(list(executor.map(pack(lambda n: helper.times(n) + 1, executor), range(3))))\n"
    )
    run = subprocess.run([sys.executable, "-B", tmp_path / "script.py"], capture_output=True, text=True, timeout=120)
    assert (run.stdout, run.stderr) == ("[1, 8, 15]\n", "")


def test_work_inside_a_task_stays_in_its_process():
    def nested():
        with open_executor(tasks=4) as executor:
            return isinstance(executor, Serial)

    assert pickle.loads(pickle.dumps(Packed(nested)))()


def test_bad_requests():
    lock = threading.Lock()
    with pytest.raises(ProblemError, match="cannot be sent"):
        Packed(lambda: lock)
    for arguments in [(None, 0), (None, 1.5), (4, None), (Serial(), 2)]:
        with pytest.raises(ProblemError), open_executor(*arguments, tasks=2):
            pass


@pytest.mark.slow
@pytest.mark.parametrize("listening", [False, True])
def test_an_unreachable_scheduler(listening):
    pytest.importorskip("distributed")
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listening:
            ours.listen()
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(ProblemError, match="Cannot reach a Dask scheduler"), open_executor(address, tasks=1):
            pass
