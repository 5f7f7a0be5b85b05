import resource

import psutil
import pytest

from hisadask import HisaError
from hisadask.io.store.lock import Locks


@pytest.mark.parametrize("lease", [b"\0" * 90, b'{"host": "a", "pi', b"[1]", b'{"host": 1}', b"\xff\xfe\xfd", b"null"])
def test_a_damaged_lease_is_nobodys(tmp_path, lease):
    (tmp_path / ".hisadask").mkdir()
    (tmp_path / ".hisadask/a.lease").write_bytes(lease)
    with Locks(str(tmp_path), ["a"]):
        assert b"token" in (tmp_path / ".hisadask/a.lease").read_bytes()


def test_hundreds_of_cubes_are_locked_with_few_open_files(tmp_path):
    limits, stems = resource.getrlimit(resource.RLIMIT_NOFILE), [f"cube{n}" for n in range(300)]
    resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + 200, limits[1]))
    try:
        with Locks(str(tmp_path), stems):
            for stem in (stems[0], stems[-1]):
                with pytest.raises(HisaError, match="another run"), Locks(str(tmp_path), [stem]):
                    pass
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
