import time

import pytest
from threadpoolctl import threadpool_info

from dmfm.runtime.parallel import in_background, one_blas_thread


def test_a_block_waits_for_its_background_work():
    done = []
    with in_background() as meanwhile:
        meanwhile(lambda: (time.sleep(0.05), done.append("saved")))
    assert done == ["saved"]


def test_a_block_fails_with_its_background_work():
    with pytest.raises(ZeroDivisionError), in_background() as meanwhile:
        meanwhile(lambda: 1 / 0)


def test_the_limit_on_blas_threads_may_be_nested():
    with one_blas_thread(), one_blas_thread():
        assert {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"} == {1}
