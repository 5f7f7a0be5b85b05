import json
import urllib.error
import urllib.request

import pytest
import yaml
from distributed import LocalCluster

from hisadask.cluster.operator_api import ADDRESS_VARIABLE
from tests.cluster.test_clusters import free_port
from tests.helpers import ROOT


def ask(url, body=None):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, body and json.dumps(body).encode(), timeout=20) as reply:
        return json.load(reply)


def test_the_operators_request_retires_a_worker_and_its_port_shows_no_page(monkeypatch):
    address = f"127.0.0.1:{free_port()}"
    monkeypatch.setenv(ADDRESS_VARIABLE, address)
    preload = {"preload": ["hisadask.cluster.page", "hisadask.cluster.operator_api"]}
    on_loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, scheduler_kwargs=preload, **on_loopback) as c:
        (retired,) = ask(f"http://{address}/api/v1/retire_workers", {"n": 1}).values()
        assert {retired["name"], *(worker.name for worker in c.scheduler.workers.values())} == {0, 1}
        assert len(c.scheduler.workers) == 1
        assert "workers" in ask(f"http://{address}/api/v1/adaptive_target")
        for page in ("hisa", "status", "api/v1/get_workers"):
            with pytest.raises(urllib.error.HTTPError, match="404"):
                ask(f"http://{address}/{page}")


def test_the_manifest_leads_the_operator_to_that_port_and_nobody_to_the_dashboard():
    scheduler = yaml.safe_load((ROOT / "deploy/kubernetes.yaml").read_text())["spec"]["scheduler"]
    (container,) = scheduler["spec"]["containers"]
    inner = {port["name"]: port["containerPort"] for port in container["ports"]}
    served = {port["name"]: inner[port["targetPort"]] for port in scheduler["service"]["ports"]}
    assert container["env"] == [{"name": ADDRESS_VARIABLE, "value": f":{served['http-dashboard']}"}]
    assert "hisadask.cluster.operator_api" in container["args"]
    assert 8787 not in served.values()

    policy = yaml.safe_load((ROOT / "deploy/kubernetes-network.yaml").read_text())["spec"]
    is_guarded = {port["port"]: "from" in rule for rule in policy["ingress"] for port in rule["ports"]}
    assert policy["podSelector"]["matchLabels"] == scheduler["service"]["selector"]
    assert is_guarded == {served["tcp-comm"]: False, served["http-dashboard"]: True}
