import threading

import pytest

from ctpddr.kernels import threads as pool


@pytest.fixture(params=["openmp", "plain"], autouse=True)
def _each_pool(request, monkeypatch, threads):
    if request.param == "plain":
        monkeypatch.setattr(pool, "_openmp", None)
    threads(3)


def test_as_many_threads_work_as_torch_has():
    together, seen = threading.Barrier(3, timeout=20), []

    def task(number):
        together.wait()
        seen.append((number, threading.get_ident()))

    pool.run(task, 6)
    assert sorted(number for number, _ in seen) == list(range(6))
    assert len({thread for _, thread in seen}) == 3


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_reaches_the_caller(error):
    def task(number):
        if number == 2:
            raise error

    with pytest.raises(error):
        pool.run(task, 5)
