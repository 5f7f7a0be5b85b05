import os
import subprocess
import sys
import threading

import pytest

import hisadask
from tests.cluster.test_clusters import free_port
from tests.helpers import assert_same_result, command

RACE = """
import threading
from concurrent.futures import ThreadPoolExecutor
from hisadask import HisaError
from hisadask.io.store import files
from hisadask.io.store import lock

def take(folder, start, end):
    start.wait()
    try:
        with lock.Locks(folder, ["a"]):
            end.wait()
            return 1
    except HisaError:
        end.wait()
        return 0

for name in ("field1", "field[1]"):
    files.write(f"s3://sky/patterns/{name}.zarr/c.0", [b"x"])
files.remove("s3://sky/patterns/field[1].zarr")
print(*files.names_in("s3://sky/patterns"))
with ThreadPoolExecutor(3) as pool:
    for round in range(10):
        arguments = f"s3://sky/race{round}", threading.Barrier(3), threading.Barrier(3)
        print(sum(future.result() for future in [pool.submit(take, *arguments) for _ in range(3)]))

lock.RENEW_SECONDS = 0.05
with lock.Locks("s3://sky/lost", ["a"]) as locks:
    while not locks.halt.wait(0.1):
        files.write("s3://sky/lost/.hisadask/a.lease", [b"{}"])
print(locks.lost)
"""


@pytest.fixture(scope="module")
def bucket():
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", free_port(), verbose=False)
    server.start()
    answer, one_at_a_time = server._server.app, threading.Lock()

    def atomically(*request):  # S3 tests a condition and writes in one step, and moto in two
        with one_at_a_time:
            return answer(*request)

    server._server.app = atomically
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    environment = {key: value for key, value in os.environ.items() if not key.startswith("AWS_")}
    environment |= {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_DEFAULT_REGION": "us-east-1"}
    environment |= {"AWS_ENDPOINT_URL": endpoint, "AWS_EC2_METADATA_DISABLED": "true"}
    s3 = s3fs.S3FileSystem(key="test", secret="test", endpoint_url=endpoint, use_listings_cache=False)
    s3.call_s3("create_bucket", Bucket="sky")
    yield s3, environment
    server.stop()


def test_a_store_on_s3(bucket, result, model_file, tmp_path):
    s3, environment = bucket
    done = command("survey", model_file.parent, "-o", "s3://sky/out", "--tile", "64", "--slab", "56", env=environment)
    assert done.returncode == 0, done.stderr
    assert not s3.exists("sky/out/small.work") and s3.exists("sky/out/survey_catalog.ecsv")
    assert (
        command("export", "s3://sky/out/small.zarr", "-o", tmp_path, "--only", "regions", env=environment).returncode
        == 0
    )
    s3.get("sky/out/small.zarr", str(tmp_path / "small.zarr"), recursive=True)
    assert_same_result(hisadask.open_result(tmp_path / "small.zarr"), result)


def test_no_path_is_a_pattern_and_one_run_holds_a_lock(bucket):
    said = subprocess.check_output([sys.executable, "-c", RACE], env=bucket[1], text=True, timeout=100).splitlines()
    assert said[:11] == ["field1.zarr"] + ["1"] * 10 and "was lost" in said[11]
