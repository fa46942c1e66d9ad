"""A real Dask scheduler with two worker processes, on 127.0.0.1 only. Import `cluster` to use it as a fixture."""

import types

import pytest


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    # With the dashboards off, Dask still serves health checks over HTTP, so those are bound to loopback too.
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            env={"JAX_ENABLE_X64": "0"},  # so that the workers' precision has to come from the client
        ) as servers,
        distributed.Client(servers, set_as_default=False) as client,
    ):
        yield types.SimpleNamespace(client=client, address=servers.scheduler_address)
