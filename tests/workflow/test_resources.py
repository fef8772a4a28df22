import gc
import subprocess
import sys
import threading
import time
import weakref

import numpy as np
import pytest

from laminar_app.compute import (
    holding,
    parallel_map,
    side_by_side,
    stop_if_interrupted,
    thread_count,
    threads,
    waiting,
)
from laminar_app.workflow.engine import resources


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    for name in ("CPUS_PER_TASK", "CPUS_ON_NODE", "MEM_PER_NODE", "MEM_PER_CPU"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    with threads(64):
        yield write


def test_a_limit_above_the_own_group_counts(cgroup):
    cgroup(
        {
            "membership": "0::/job/step\n",
            "job/step/cpu.max": "max 100000",
            "job/step/memory.max": "max",
        }
    )
    assert resources.granted_cores() == 64
    cgroup({"job/cpu.max": "350000 100000", "job/memory.max": str(700 * 2**20)})
    assert (resources.granted_cores(), resources.granted_megabytes()) == (3, 700)


def test_the_first_cgroup_interface(cgroup):
    cgroup(
        {"membership": "2:cpu,cpuacct:/\n1:memory:/\n", "memory/memory.limit_in_bytes": str(2**29)}
    )
    cgroup({"cpu,cpuacct/cpu.cfs_quota_us": "-1", "cpu,cpuacct/cpu.cfs_period_us": "100000"})
    assert (resources.granted_cores(), resources.granted_megabytes()) == (64, 512)
    cgroup({"cpu,cpuacct/cpu.cfs_quota_us": "50000"})
    assert resources.granted_cores() == 1


def test_slurm(cgroup, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    assert (resources.granted_cores(), resources.granted_megabytes()) == (4, 400)


def test_an_interrupt_reaches_the_other_threads():
    started, steps = threading.Event(), []

    def work(item):
        if item == "interrupted":
            started.wait()
            raise KeyboardInterrupt
        for step in range(3000):
            started.set()
            steps.append(step)
            stop_if_interrupted()
            time.sleep(0.01)

    with threads(2), pytest.raises(KeyboardInterrupt):
        parallel_map(work, ["interrupted", "long"])
    assert len(steps) < 3000
    stop_if_interrupted()


def test_nested_work_shares_out_the_threads():
    working, counts, lock = set(), [], threading.Lock()

    def leaf(item):
        with lock:
            working.add(threading.get_ident())
            counts.append(len(working))
        time.sleep(0.01)
        working.discard(threading.get_ident())
        return item

    with threads(4):
        assert parallel_map(lambda _: parallel_map(leaf, range(6)), "ab") == [list(range(6))] * 2
        assert parallel_map(lambda _: thread_count(), "abc", most=1) == [4, 4, 4]
    assert max(counts) <= 4


def test_a_core_that_falls_idle_joins_the_work_that_is_left():
    lock, met = threading.RLock(), threading.Barrier(2, timeout=10)

    def leaf(item):
        if item < 20:
            time.sleep(0.01)
        else:
            met.wait()  # only two at once get past this

    def shared(_):
        with holding(lock):
            parallel_map(leaf, range(22))

    with threads(2):
        assert parallel_map(shared, "ab") == [None, None]


def two_items_that_need_two_cores(started, met):
    def leaf(item):
        if item == 0:
            started.wait()
        met.wait()

    return parallel_map(leaf, (0, 1))


def test_a_core_that_falls_idle_does_not_wait_for_a_long_item_to_end():
    started, met = threading.Barrier(2, timeout=10), threading.Barrier(2, timeout=10)

    def job(is_long):
        return two_items_that_need_two_cores(started, met) if is_long else started.wait()

    with threads(2):
        assert parallel_map(job, (True, False))[0] == [None, None]


def test_a_core_that_is_lent_joins_work_that_began_before():
    started, met = threading.Barrier(2, timeout=10), threading.Barrier(3, timeout=10)

    def lend():
        started.wait()
        with waiting():
            met.wait()

    with threads(2):
        done, _ = side_by_side(lambda: two_items_that_need_two_cores(started, met), lend)
        assert done == [None, None]


def test_a_forked_process_works_without_its_parent_s_helpers():
    code = (
        "import os, sys, time\n"
        "from laminar_app.compute import parallel_map, threads\n"
        "def work():\n"
        "    with threads(2):\n"
        "        return parallel_map(lambda item: time.sleep(0.01) or item, range(4))\n"
        "work()\n"
        "if os.fork():\n"
        "    sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))\n"
        "assert [work() for _ in range(5)] == [[0, 1, 2, 3]] * 5\n"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)


def test_the_first_error_in_order_is_raised():
    def work(item):
        time.sleep(0.05 * (item == 0))
        raise ValueError(item)

    with threads(2), pytest.raises(ValueError, match="0"):
        parallel_map(work, range(4))


def test_results_are_freed_without_the_garbage_collector():
    gc.disable()
    try:
        with threads(2):
            results = parallel_map(np.zeros, range(1, 5))
        watched = [weakref.ref(result) for result in results]
        del results
        assert all(reference() is None for reference in watched)
    finally:
        gc.enable()
