"""The `s3` fixture: a bucket on a moto server on loopback. Use it with `from tests.s3 import s3`."""

import gc
import os
import warnings

import pytest


@pytest.fixture(scope="module")
def s3():
    """The URL of an empty bucket. Processes started meanwhile inherit the endpoint and dummy keys."""
    s3fs = pytest.importorskip("s3fs")
    moto = pytest.importorskip("moto.server")
    server = moto.ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("AWS_", "FSSPEC_")) or name.lower().endswith("_proxy"):
                patch.delenv(name)
        for name, value in {
            "ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "ACCESS_KEY_ID": "testing",
            "SECRET_ACCESS_KEY": "testing",
            "DEFAULT_REGION": "us-east-1",
            "EC2_METADATA_DISABLED": "true",
            "CONFIG_FILE": os.devnull,
            "SHARED_CREDENTIALS_FILE": os.devnull,
        }.items():
            patch.setenv(f"AWS_{name}", value)
        # fsspec keeps its clients, and each keeps the endpoint that it first saw.
        s3fs.S3FileSystem.clear_instance_cache()
        # Servers in one process share their buckets.
        bucket = f"s3://dvq-{os.urandom(4).hex()}"
        try:
            s3fs.S3FileSystem().mkdir(bucket)
            yield bucket
        finally:
            # zarr never closes its clients, which would warn of that in whichever test came later.
            with warnings.catch_warnings(action="ignore", category=ResourceWarning):
                s3fs.S3FileSystem.clear_instance_cache()
                gc.collect()
            server.stop()
