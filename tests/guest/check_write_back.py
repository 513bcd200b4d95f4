"""--write-back over NFS, where a full server is first heard of at the source's close."""

import os
import subprocess

from guest_fixtures import eventually, outcome


def test_data_that_a_full_export_refuses_is_kept_reported_and_written_later(mounts, version, tmp_path):
    def flushes():
        return subprocess.run(["dirprio", "flush", mount], capture_output=True).returncode == 0

    export, data = mounts.export("24M"), os.urandom(1 << 20)
    other = mounts.nfs(export, version, "b")
    mount = mounts.dirprio(mounts.nfs(export, version), "--write-back", "--disk-cache", tmp_path)
    fd = os.open(mount / "file", os.O_WRONLY | os.O_CREAT)
    subprocess.run(["dd", "if=/dev/zero", f"of={export}/filler", "bs=64K"], capture_output=True)
    assert os.write(fd, data) == len(data)
    assert outcome(os.close, fd) in (None, "ENOSPC")
    assert not flushes()
    (export / "filler").unlink()
    eventually(flushes)
    assert (other / "file").read_bytes() == data
