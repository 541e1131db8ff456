"""A cluster as users have one: a scheduler, workers and SeaweedFS, each on its own host, with TLS."""

import os
import subprocess
import sys
from contextlib import suppress

import s3fs

from tests.cluster.processes import GATE, Gate, get, until
from tests.conftest import ROOT
from tests.hosts.network import HERE, Network

BUCKET = "s3://dvq"
PAGE = "http://127.0.0.1:8787"
_S3 = "127.0.0.1:9000"  # On each host, a proxy that leads to the server.
_WEED = (
    "server -s3 -s3.port.iceberg=0 -master.telemetry=false -master.volumeSizeLimitMB=256 -volume.max=32 "
    "-volume.preStopSeconds=0 -filer.localSocket=filer.sock -s3.localSocket=s3.sock"
)


class Site(Network):
    """`gate` holds a design at a chosen step. Its folder is the only one that the hosts share."""

    def __init__(self, workers=2):
        self.workers = dict.fromkeys(f"worker{number}" for number in range(workers))
        super().__init__(["scheduler", "storage", *self.workers])
        self.address = f"tls://{self.ip['scheduler']}:8786"
        for name in ("gate", "objects"):
            (self.folder / name).mkdir()
        self.gate = Gate(self.folder / "gate")

    def open(self, tls):
        """Start everything. `tls` is the folder of certificates that Dask's settings already name."""
        subprocess.run(["sh", ROOT / "deploy/certificates.sh", tls], check=True, stdout=subprocess.DEVNULL)
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            del os.environ[name]
        os.environ |= self.gate.environment | {
            "DVQ_CHECKPOINT_SECONDS": "1",
            "XDG_STATE_HOME": str(self.folder / "state"),
            "AWS_ENDPOINT_URL": f"http://{_S3}",
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "testing",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }
        for name in (HERE, *self.workers):
            self.proxy(name, _S3, f"{self.ip['storage']}:8333")
        self.proxy(HERE, PAGE.removeprefix("http://"), f"{self.ip['scheduler']}:8787")
        options = ["--protocol", "tls", "--host", self.ip["scheduler"], "--preload", "dvq.dashboard"]
        self.start("scheduler", sys.executable, "-m", "dask", "scheduler", *options)
        self.start_storage()
        self.mend()

    def start_storage(self):
        places = [f"-ip={self.ip['storage']}", f"-dir={self.folder / 'objects'}"]
        # It makes sockets of fixed names in /tmp, and would take over those of any other SeaweedFS here.
        apart = ["sh", "-c", 'mount -t tmpfs tmpfs /tmp && exec weed "$@"', "sh"]
        self.storage = self.start("storage", *apart, *_WEED.split(), *places)

    def mend(self):
        """Wait until all is well. Workers that have ended are started again, as a container's would be."""

        def well():
            for name, process in self.workers.items():
                if process is None or process.poll() is not None:
                    options = ["--host", self.ip[name], "--nthreads", 1, "--no-nanny", "--no-dashboard"]
                    worker = ["dask", "worker", self.address, *options, "--preload", GATE]
                    self.workers[name] = self.start(name, sys.executable, "-m", *worker)
            with suppress(Exception):
                fs = s3fs.S3FileSystem(use_listings_cache=False)
                fs.makedirs(BUCKET, exist_ok=True)
                fs.pipe_file(f"{BUCKET}/ready", b"yes")
                return f'"workers": {len(self.workers)},' in get(f"{PAGE}/json/counts.json").replace("}", ",")

        until(well, 300)

    def host_of(self, pid):
        return next(name for name, process in self.workers.items() if process.pid == pid)
