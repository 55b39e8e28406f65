from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from monitor_service import InvalidInputError, StoreError, UnavailableError
from monitor_service.store.locations import open_store
from testbed.postgres import execute


def test_replicas_can_start_at_once_on_an_empty_database(postgres):
    url = postgres.new_database()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: open_store(url).close(), range(4)))
    assert execute(url, "SELECT version FROM gibbs_monitor.format") == [(4,)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("UPDATE gibbs_monitor.format SET version = 9", "format 9, from a newer"),
        ("DROP TABLE gibbs_monitor.entries", "damaged"),
    ],
)
def test_a_newer_or_damaged_store_is_refused_by_name_and_left_alone(postgres, change, message):
    url = postgres.new_database()
    open_store(url).close()
    execute(url, change)
    state = (
        "SELECT tablename, version FROM pg_tables, gibbs_monitor.format WHERE schemaname = 'gibbs_monitor' ORDER BY 1"
    )
    before = execute(url, state)
    with pytest.raises(StoreError, match=f"{url.rpartition('/')[2]} .*{message}"):
        open_store(url)
    assert execute(url, state) == before


def test_a_store_goes_on_after_the_database_restarts(postgres):
    with closing(open_store(postgres.new_database())) as store:
        postgres.stop()
        with pytest.raises(UnavailableError) as refusal:
            store.list_runs("", 1)
        postgres.start()
        assert store.list_runs("", 1) == []
    assert postgres.password not in str(refusal.value)


def test_commits_are_synchronous_even_where_the_database_says_not(postgres):
    url = postgres.new_database()
    execute(url, f"ALTER DATABASE {url.rpartition('/')[2]} SET synchronous_commit = off")
    with closing(open_store(url)) as store:
        assert store._execute("SHOW synchronous_commit") == [("on",)]


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://lab:hunter@hunter@127.0.0.1/runs",
        "postgresql://lab:hunter/hunter@127.0.0.1/runs",
        "postgresql://lab:hunter%zz@127.0.0.1/runs",
        "postgresql+psycopg://lab:hunter@127.0.0.1/runs",
        "host=127.0.0.1 password=hunter",
    ],
)
def test_a_malformed_url_is_refused_without_its_password(url):
    with pytest.raises(InvalidInputError) as refusal:
        open_store(url)
    assert "hunter" not in str(refusal.value)
