from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info, threadpool_limits

from dtxr.kernels.blas import one_thread


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_limit_lasts_until_the_last_of_overlapping_tasks_ends():
    first, second = one_thread(), one_thread()
    with one_thread():
        pass
    with threadpool_limits(2, user_api="blas"):
        before = threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before


def test_the_limit_holds_whichever_thread_asks():
    def limited():
        with one_thread():
            return threads()

    before = threads()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        assert [limited(), first.submit(limited).result(), second.submit(limited).result()] == [{1}] * 3
    assert threads() == before
