from threadpoolctl import threadpool_info, threadpool_limits

from monitor_service import ChainRule, EventBatch
from sampler_adapters import drive
from sampler_adapters.physics.cores import single_thread
from testbed.streams import CONFIG


def thread_counts():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


def test_products_use_one_thread_and_the_count_is_put_back():
    with threadpool_limits(2, "blas"):
        before = thread_counts()
        assert single_thread(thread_counts)() == [1] * len(before)
        assert thread_counts() == before


def test_a_driven_source_keeps_its_threads_and_the_monitor_has_one(client, monkeypatch):
    seen, taking = {}, ChainRule._taking

    def source():
        for _ in range(2):
            seen["source"] = thread_counts()
            yield EventBatch([0.1])

    def noting(*arguments):
        seen["rule"] = thread_counts()
        return taking(*arguments)

    monkeypatch.setattr(ChainRule, "_taking", noting)
    with threadpool_limits(2, "blas"), client.open_run("run", CONFIG) as run:
        before = thread_counts()
        drive(source(), run)
    assert seen == {"source": before, "rule": [1] * len(before)}
