"""A lease on a local S3 server whose connections fail."""

import json
import socket
import threading

import fsspec
import pytest
from moto.server import ThreadedMotoServer

from hisadask import HisaError
from hisadask.io.store import files, lock, remote
from tests.cluster.test_clusters import free_port, wait_for


class Faults:
    """Stands before the server, and hangs up before or after a request is served."""

    def __init__(self, app):
        self.app, self.is_down, self.replies_to_lose, self.refused = app, False, 0, 0
        self.answers = threading.Event()
        self.answers.set()

    def __call__(self, environment, start):
        self.answers.wait()
        reply = [] if self.is_down else self.app(environment, start)
        is_lost = environment["REQUEST_METHOD"] == "PUT" and self.replies_to_lose > 0
        if self.is_down or is_lost:
            self.refused += 1
            self.replies_to_lose -= is_lost
            environment["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
            raise ConnectionError
        return reply


@pytest.fixture
def faults(monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", free_port(), verbose=False)
    server.start()
    server._server.app = faults = Faults(server._server.app)
    options = {"key": "test", "secret": "test", "endpoint_url": "http://{}:{}".format(*server.get_host_and_port())}
    options |= {"client_kwargs": {"region_name": "us-east-1"}, "config_kwargs": {"retries": {"total_max_attempts": 1}}}
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setitem(fsspec.config.conf, "s3", options)
    monkeypatch.setattr(fsspec.get_filesystem_class("s3"), "retries", 1)
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.05)
    monkeypatch.setattr(remote, "PAUSE_SECONDS", 0.01)
    fsspec.filesystem("s3").call_s3("create_bucket", Bucket="outages")
    yield faults
    faults.answers.set()
    server.stop()


def wait_for_a_renewal(folder):
    first = json.loads(files.read(f"{folder}/.hisadask/a.lease"))["time"]
    wait_for(lambda: json.loads(files.read(f"{folder}/.hisadask/a.lease"))["time"] > first, 20)


def test_the_lease_is_renewed_again_after_an_outage(faults, monkeypatch):
    monkeypatch.setattr(remote, "PATIENCE_SECONDS", 0)
    with lock.Locks("s3://outages/short", ["a"]) as locks:
        faults.is_down = True
        with pytest.raises(OSError, match="does not answer"):
            files.read("s3://outages/short/.hisadask/a.lease")
        wait_for(lambda: faults.refused > 6)
        faults.is_down = False
        wait_for_a_renewal("s3://outages/short")
        assert not locks.lost


def test_a_lost_reply_neither_refuses_nor_halts_the_run(faults):
    faults.replies_to_lose = 1
    with lock.Locks("s3://outages/reply", ["a"]) as locks:
        faults.replies_to_lose = 1
        wait_for(lambda: faults.refused == 2)
        wait_for_a_renewal("s3://outages/reply")
        assert not locks.lost


def test_a_run_halts_if_the_store_hangs_until_its_lease_is_void(faults, monkeypatch):
    monkeypatch.setattr(lock, "VOID_SECONDS", 0)
    with lock.Locks("s3://outages/long", ["a"]) as locks:
        faults.answers.clear()
        has_halted = locks.halt.wait(70)
        faults.answers.set()
    assert has_halted
    assert "could not be renewed" in locks.lost


def test_a_library_that_drops_conditions_is_refused(monkeypatch):
    monkeypatch.setattr(remote.metadata, "version", lambda _: "2.18.0")
    with pytest.raises(HisaError, match=r"aiobotocore 2\.19"):
        remote.require_conditional_writes.__wrapped__()
