import pytest

distributed = pytest.importorskip("distributed")


def loopback_cluster(n_workers):
    """Workers in this process, so that tests can patch what they run."""
    return distributed.LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )


@pytest.fixture(scope="session")
def client():
    with (
        loopback_cluster(1) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def quick_figures(monkeypatch):
    monkeypatch.setattr("starclust.survey._output.figure._PIXELS", 120)
    monkeypatch.setattr("starclust._plotting.figures._DPI", 30)
