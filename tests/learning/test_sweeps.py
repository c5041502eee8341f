"""A trial that fails, in whatever way, loses only itself."""

import os
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import tubegen


class TwoArguments(Exception):
    """Pickled well, but not read back."""

    def __init__(self, first, second):
        super().__init__(f"{first} {second}")


class Unreadable:
    def __reduce__(self):
        return int, ("no number",)


def fail(error):
    raise error


FAULTS = {
    "exit code 3": lambda: os._exit(3),
    "signal 9": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "signal 15": lambda: os.kill(os.getpid(), signal.SIGTERM),
    "bad news": lambda: fail(TwoArguments("bad", "news")),
    "raised ValueError": lambda: fail(ValueError(threading.Lock())),
    "type lock": threading.Lock,
    "type Unreadable": Unreadable,
    "gave up": lambda: sys.exit("gave up"),
}


def trial(case):
    return FAULTS[case]() if case in FAULTS else case


def draw(seed):
    return np.random.default_rng(seed).random()


def check(faults, executor, named=lambda fault: fault):
    cases = [case for index, fault in enumerate(faults) for case in (index, fault)] + [-1]
    trials = tubegen.sweep(trial, {"case": cases}, executor)
    assert [(each.result, each.error) for each in trials[::2]] == [(case, None) for case in cases[::2]]
    for each, fault in zip(trials[1::2], faults, strict=True):
        assert each.result is None and named(fault) in f"{each.error!r} {each.error}"


def test_local_processes():
    check(FAULTS, None)


def test_a_pool_of_the_users():
    with ProcessPoolExecutor(2) as pool:
        check(list(FAULTS)[3:], pool)
        with pytest.warns(UserWarning, match="broke the executor"):
            check(["exit code 3"], pool)


def test_dask():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(**options, processes=False, protocol="tcp") as cluster,
        distributed.Client(cluster) as client,
    ):
        trials = tubegen.sweep(draw, {"seed": [None] * 3}, client.get_executor())
        assert len({each.result for each in trials}) == 3
        check(list(FAULTS)[3:], client.get_executor())


def test_a_trial_that_dask_lost_beside_another_runs_again():
    class KilledWorker(Exception):
        pass

    class LosingTheFirstThree(ThreadPoolExecutor):
        count = 0

        def submit(self, call):
            self.count += 1
            is_lost = self.count <= 3 or call.settings["case"] in FAULTS
            return super().submit(fail, KilledWorker()) if is_lost else super().submit(call)

    with LosingTheFirstThree(1) as executor:
        check(["signal 9"], executor, lambda fault: "KilledWorker")


def test_threads_pickle_nothing():
    with ThreadPoolExecutor(1) as threads:
        lock, failed = tubegen.sweep(lambda case: trial(case), {"case": list(FAULTS)[5:2:-2]}, threads)
    assert lock.result.acquire() and isinstance(failed.error, TwoArguments)


def wait_for_ever(seed):
    threading.Event().wait()


def test_a_trial_that_hangs_is_stopped():
    trials = tubegen.sweep(wait_for_ever, {"seed": range(3)}, timeout=0.01)
    assert all("timeout of 0.01 s" in str(each.error) for each in trials)
    with ThreadPoolExecutor(1) as threads, pytest.raises(tubegen.Error, match="cannot stop"):
        tubegen.sweep(draw, {"seed": [0]}, threads, timeout=1)


def draw_from_the_global_generator(repeat):
    return np.random.random()


def test_workers_do_not_repeat_each_others_draws():
    trials = tubegen.sweep(draw_from_the_global_generator, {"repeat": range(4)})
    assert len({each.result for each in trials}) == 4


def test_an_error_keeps_its_type_and_its_trace():
    (wrong,), (unsent,) = (tubegen.sweep(function, {"seed": [-1]}) for function in (draw, lambda seed: seed))
    assert type(wrong.error) is ValueError and "in draw" in str(wrong.error.__cause__)
    assert "top of a module" in str(unsent.error)
