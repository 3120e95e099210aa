"""The Compose and Kubernetes files match their published schemas, and forward every setting."""

import re
import shlex
from importlib.metadata import distribution

import kubernetes_validate
import pytest
import yaml
from check_jsonschema.builtin_schemas import get_builtin_schema
from dask.utils import parse_bytes
from jsonschema import Draft4Validator
from jsonschema.validators import validator_for

from storage.sources.downloads.settings import DownloadSettings
from tasks.runtime.memory import MIN_WORKER_BYTES
from tests.support.commands import ROOT
from tests.support.sources import list_source_strings

KUBERNETES_VERSION = "1.34"
CRD = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"
PROXIES = {"HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY"}
# `vpp serve` sets the first two for its own runs, and a deployment must never simulate its clock.
NOT_SETTINGS = {"VPP_SERVED_PLANT", "VPP_STARTED_BY_SERVE", "VPP_CLOCK_FILE"}


def load_documents(name):
    return list(yaml.safe_load_all((ROOT / "infra" / name).read_text()))


def list_environment_variables():
    """Return each variable that the download settings read, or that the source names."""
    names = set()
    for key, field in DownloadSettings.model_fields.items():
        names.update(getattr(field.validation_alias, "choices", [f"VPP_{key.upper()}"]))
    for _, text in list_source_strings():
        names.update(re.findall(r"\bVPP_[A-Z0-9_]*[A-Z0-9]\b", text))
    assert {"VPP_STORE", "VPP_WEBHOOK_URL", "VPP_TIGGE_KEY", "VPP_TIMEOUT_S"} <= names
    return (names - NOT_SETTINGS) | PROXIES


def forbid_unknown_fields(schema):
    """Make a CRD's schema reject the unknown fields that Kubernetes would silently drop."""
    if isinstance(schema, list):
        return [forbid_unknown_fields(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    inner = {key: forbid_unknown_fields(value) for key, value in schema.items()}
    return {"additionalProperties": False} | inner if "properties" in schema else inner


def test_compose_file_matches_schema():
    schema = get_builtin_schema("vendor.compose-spec")
    validator = validator_for(schema)(schema)
    (compose,) = load_documents("compose.yaml")
    validator.validate(compose)
    compose["services"]["worker"]["deploy"]["resource"] = {}
    assert not validator.is_valid(compose)


def test_dask_cluster_matches_operator_crd():
    crd = yaml.load(distribution("dask-kubernetes").locate_file(CRD).read_text(), yaml.CSafeLoader)
    (version,) = crd["spec"]["versions"]
    (cluster,) = load_documents("dask-cluster.yaml")
    assert cluster["apiVersion"] == f"{crd['spec']['group']}/{version['name']}"
    assert cluster["kind"] == crd["spec"]["names"]["kind"]
    validator = Draft4Validator(
        forbid_unknown_fields(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    )
    validator.validate(cluster["spec"])
    cluster["spec"]["worker"]["spec"]["containers"][0]["resource"] = {}
    assert not validator.is_valid(cluster["spec"])


def test_runner_matches_kubernetes_schema():
    resources = load_documents("runner.yaml")
    for resource in resources:
        kubernetes_validate.validate(resource, KUBERNETES_VERSION, strict=True)
    resources[1]["spec"]["replica"] = 1
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(resources[1], KUBERNETES_VERSION, strict=True)


def test_compose_forwards_every_documented_setting():
    (compose,) = load_documents("compose.yaml")
    names = list_environment_variables()
    assert names - compose["services"]["runner"]["environment"].keys() == set()
    documented = re.findall(r"`(\w+)`", (ROOT / "docs/deployment.md").read_text())
    assert names - set(documented) == set()


def test_compose_persists_state_and_bypasses_proxy_for_prefect():
    (compose,) = load_documents("compose.yaml")
    runner = compose["services"]["runner"]
    environment = runner["environment"]
    assert f"state:{environment['VPP_STATE_DIR']}" in runner["volumes"]
    assert "state" in compose["volumes"]
    assert environment["VPP_STATE_DIR"] in (ROOT / "infra/Dockerfile").read_text().split()
    (host,) = re.findall(r"//(\w+):", environment["PREFECT_API_URL"])
    assert host in environment["NO_PROXY"].split(",")


def test_kubernetes_runner_accepts_settings_and_persists_state():
    claim, deployment, _ = load_documents("runner.yaml")
    pod = deployment["spec"]["template"]["spec"]
    (runner,) = pod["containers"]
    assert runner["envFrom"] == [{"secretRef": {"name": "vpp-settings"}}]
    fixed = {variable["name"]: variable.get("value") for variable in runner["env"]}
    assert "PREFECT_SERVER_API_AUTH_STRING" in fixed
    volumes = {volume["name"]: volume for volume in pod["volumes"]}
    mounted = {mount["mountPath"]: volumes[mount["name"]] for mount in runner["volumeMounts"]}
    for directory in ("/store", fixed["VPP_STATE_DIR"]):
        assert mounted[directory]["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]


def test_worker_memory_limit_matches_container():
    (compose,) = load_documents("compose.yaml")
    (cluster,) = load_documents("dask-cluster.yaml")
    service = compose["services"]["worker"]
    (container,) = cluster["spec"]["worker"]["spec"]["containers"]
    for arguments, limit in (
        (shlex.split(service["command"]), service["deploy"]["resources"]["limits"]["memory"]),
        (container["args"], container["resources"]["limits"]["memory"]),
    ):
        assert arguments[arguments.index("--memory-limit") + 1] == limit
        default = limit.removeprefix("${WORKER_MEMORY:-").removesuffix("}")
        assert parse_bytes(default) >= 2 * MIN_WORKER_BYTES
