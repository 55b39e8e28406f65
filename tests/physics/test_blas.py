from threadpoolctl import threadpool_info, threadpool_limits

from sampler_adapters.physics.cores import single_thread


def thread_counts():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


def test_products_use_one_thread_and_the_count_is_put_back():
    with threadpool_limits(2, "blas"):
        before = thread_counts()
        assert single_thread(thread_counts)() == [1] * len(before)
        assert thread_counts() == before
