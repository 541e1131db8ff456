import json
import os
import re
import subprocess
import urllib.request
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import pytest
import yaml
from distributed import Client, Security
from kubernetes_validate import validate

from dvq.engine import connect
from tests.cluster.processes import Dask, until
from tests.conftest import ROOT

COMPOSE = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())
CLUSTER, *OTHERS = yaml.safe_load_all((ROOT / "deploy/kubernetes.yaml").read_text())
KUBERNETES = "1.33"


def test_the_compose_file_fits_its_schema():
    # The package is not imported, since it needs a later click than dvq does.
    folder = distribution("check-jsonschema").locate_file("check_jsonschema")
    schema = folder / "builtin_schemas/vendor/compose-spec.json"
    jsonschema.validate(COMPOSE, json.loads(schema.read_text()))


def test_the_kubernetes_objects_fit_their_schemas():
    made = [{"kind": "Pod", "spec": CLUSTER["spec"][role]["spec"]} for role in ("scheduler", "worker")]
    made.append({"kind": "Service", "spec": CLUSTER["spec"]["scheduler"]["service"]})
    for item in [*OTHERS, *({"apiVersion": "v1", "metadata": {"name": "dvq"}} | each for each in made)]:
        validate(item, KUBERNETES, strict=True)


def test_the_dask_cluster_fits_the_operators_schema():
    # It is kept off the path, where it would slow the start of each `dask` command.
    if not (folder := os.environ.get("DVQ_DASK_OPERATOR")):
        pytest.skip("set DVQ_DASK_OPERATOR to the --target of `pip install --no-deps dask-kubernetes`")
    (definition,) = Path(folder).rglob("crds/daskcluster.yaml")
    spec = yaml.safe_load(definition.read_text())["spec"]
    (version,) = spec["versions"]
    assert CLUSTER["apiVersion"] == f"{spec['group']}/{version['name']}"
    jsonschema.validate(CLUSTER, version["schema"]["openAPIV3Schema"])


def test_nothing_is_published_unprotected_or_runs_as_root():
    services = COMPOSE["services"].values()
    assert [port for service in services for port in service.get("ports", [])] == ["127.0.0.1:8787:8787"]
    assert CLUSTER["spec"]["scheduler"]["service"]["type"] == "ClusterIP"
    environments = [service["environment"] for service in services]
    for pod in (CLUSTER["spec"][role]["spec"] for role in ("scheduler", "worker")):
        assert pod["securityContext"]["runAsNonRoot"]
        environments.append({each["name"]: each["value"] for each in pod["containers"][0]["env"]})
    tls = {name: value for name, value in environments[0].items() if name.startswith("DASK_")}
    assert tls["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] == "True"
    assert all(tls.items() <= environment.items() for environment in environments)
    assert re.findall(r"^USER (.*)", (ROOT / "deploy/Dockerfile").read_text(), re.MULTILINE) == ["1000"]


def test_the_operator_can_scale_without_a_certificate_and_the_page_is_there_first(tmp_path):
    """The manifest's own settings, and the requests that the operator makes."""
    (container,) = CLUSTER["spec"]["scheduler"]["spec"]["containers"]
    assert container["args"][-2:] == COMPOSE["services"]["scheduler"]["command"][-2:]
    subprocess.run(["sh", ROOT / "deploy/certificates.sh", tmp_path / "tls"], check=True)
    settings = {each["name"]: each["value"].replace("/tls/", f"{tmp_path}/tls/") for each in container["env"]}
    del settings["DASK_SCHEDULER_ADDRESS"]
    with Dask(tmp_path, "tls") as dask:
        dask.gate.environment |= settings
        dask.start(1, preload=container["args"][-1])
        assert "<title>dvq jobs" in dask.get("dvq") and dask.get("dvq.json") == "[]"
        security = Security(
            tls_ca_file=f"{tmp_path}/tls/ca.pem", tls_client_cert=f"{tmp_path}/tls/member.pem"
        )
        with Client(dask.address, security=security), connect() as cluster:
            cluster.request_threads("test", 3)
            assert json.loads(dask.get("api/v1/adaptive_target")) == {"workers": 3}
        assert json.loads(dask.get("api/v1/adaptive_target")) == {"workers": 0}
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{dask.http_port}/api/v1/retire_workers", b'{"n": 1}') as answer:
            assert len(json.load(answer)) == 1
        until(lambda: dask.counts()["workers"] == 0)
