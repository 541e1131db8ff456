import shutil
import socket
import ssl
import subprocess

import dask.config
import psutil
import pytest
import yaml

import dvq
from dvq.engine.backends import remote
from dvq.engine.backends.connect import DASHBOARD, connect
from tests.cluster.processes import Dask, cli, get
from tests.conftest import ROOT


def greeting(port, folder, member):
    """What a TLS scheduler says first to a client with the certificate in the folder `member`."""
    context = ssl.create_default_context(cafile=folder / "ca.pem")
    context.check_hostname = False
    if member:
        context.load_cert_chain(member / "member.pem")
    try:
        with context.wrap_socket(socket.create_connection(("127.0.0.1", port), 60)) as connection:
            return connection.recv(64)
    except (ssl.SSLError, ConnectionError):
        return b""


@pytest.mark.skipif(not shutil.which("openssl"), reason="the certificates need openssl")
def test_a_tls_cluster_runs_a_job_and_turns_strangers_away(quantizer, tmp_path, monkeypatch):
    """With the certificates and the settings of the Compose file."""
    ours, theirs = tmp_path / "tls", tmp_path / "theirs"
    for folder in (ours, theirs):
        subprocess.run(["sh", ROOT / "deploy/certificates.sh", folder], check=True)
    settings = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["x-member"]["environment"]
    settings = {name: value.replace("/tls", str(ours)) for name, value in settings.items() if value}
    with Dask(tmp_path, "tls") as cluster:
        with monkeypatch.context() as patch:
            for name, value in settings.items():
                patch.setenv(name, value)
            cluster.start(1)
        config = dask.config.collect_env(settings)["distributed"]["comm"]
        tls = dask.config.merge(dask.config.get("distributed.comm.tls"), config["tls"])
        with dask.config.set({"distributed.comm.tls": tls}):
            assert dvq.submit(quantizer.job(tmp_path), scheduler=cluster.address).wait(300)["state"] == "done"
        quantizer.check(tmp_path / "model.zarr")

        assert greeting(cluster.port, ours, ours)
        assert not greeting(cluster.port, ours, None)
        assert not greeting(cluster.port, ours, theirs)
        monkeypatch.setattr(remote, "CONNECT_SECONDS", 1)
        for address, advice in [(cluster.address, "no certificate"), (f"127.0.0.1:{cluster.port}", "tls://")]:
            result = cli("status", "--scheduler", address)
            assert (result.exit_code, advice in result.stderr) == (2, True), result.stderr


def test_a_local_cluster_listens_on_loopback_only(monkeypatch):
    def listening():
        return {each.laddr for each in psutil.Process().net_connections() if each.status == "LISTEN"}

    monkeypatch.setenv("DVQ_DASHBOARD_PORT", "0")
    before, token = listening(), DASHBOARD.set(True)
    try:
        with connect(workers=1) as cluster:
            opened = listening() - before
            pages = [get(cluster.dashboard), get(cluster.dashboard.replace("/dvq", "/status"))]
    finally:
        DASHBOARD.reset(token)
    assert ("dvq jobs" in pages[0], "Bokeh" in pages[1]) == (True, True)
    assert {address.ip for address in opened} == {"127.0.0.1"}
    assert cluster.dashboard in {f"http://127.0.0.1:{address.port}/dvq" for address in opened}
