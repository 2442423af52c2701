"""A solve borrows the BLAS's thread setting, and gives it back."""

import threading

import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from jaxpd._core.blas import launch


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads_on_a_cpu(monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "cpu")
    with threadpool_limits(2, "blas"):
        yield


def test_only_a_small_factorisation_is_kept_to_one_thread():
    before = threads()
    assert launch(threads, side=300) == {1}
    assert launch(threads, side=2000) == before == threads()


def test_an_error_restores_the_setting():
    before = threads()
    with pytest.raises(ZeroDivisionError):
        launch(lambda: 1 / 0, side=300)
    assert threads() == before


def test_overlapping_calls_restore_the_setting():
    before, started, released = threads(), threading.Event(), threading.Event()
    later = threading.Thread(target=launch, args=(lambda: (started.set(), released.wait(60)), 300))
    launch(lambda: (later.start(), started.wait(60)), side=300)
    released.set()
    later.join()
    assert threads() == before


@pytest.mark.parametrize("limit", [1, 3])
def test_a_limit_that_another_thread_lifts_during_a_solve_stays_lifted(limit):
    before, other = threads(), threadpool_limits(limit, "blas")
    launch(other.restore_original_limits, side=300)
    assert threads() == before


def test_with_the_opt_out_a_limit_that_outlasts_a_solve_restores_the_setting(monkeypatch):
    monkeypatch.setenv("JAXPD_LIMIT_BLAS_THREADS", "0")
    before, other = threads(), []
    launch(lambda: other.append(threadpool_limits(1, "blas")), side=300)
    other[0].restore_original_limits()
    assert threads() == before
