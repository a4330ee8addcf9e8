"""The recipe for Kubernetes: against a real API server on loopback, and in a sandbox that stands in for the image.

There is no kubelet, so no pod is scheduled.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import venv
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
import trustme

from mgd_spark.storage.store.runs import current
from tests.support.buckets import bucket
from tests.support.helpers import (
    ROOT,
    SPARK_ENV,
    finished,
    free_port,
    running,
    runs,
    wait_for_line,
    wait_until,
    write_input,
)
from tests.support.oracle import random_problem
from tests.system.hadoop import SPARK_HOME, s3a_settings

pytestmark = [pytest.mark.slow, pytest.mark.long]
PROGRAMS, RECIPE = ROOT / ".kubernetes/bin", ROOT / "conf/kubernetes"
ENV = os.environ | SPARK_ENV | {"no_proxy": "*", "KUBECONFIG": os.devnull}
# This driver asks for an executor, gives one up when the file `stop` comes, and stops.
DRIVER = """
import pathlib, time
from pyspark import SparkContext
context = SparkContext()
print("started", flush=True)
while not pathlib.Path(__file__).with_name("stop").exists():
    time.sleep(0.2)
context._jsc.sc().killExecutor("2")
time.sleep(3)
context.stop()
"""
DRIVER_SETTINGS = {
    "spark.executor.instances": 1,
    "spark.scheduler.minRegisteredResourcesRatio": 0,
    "spark.kubernetes.executor.apiPollingInterval": "1s",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
}


def conf(settings):
    return [part for key, value in settings.items() for part in ("--conf", f"{key}={value}")]


@pytest.fixture
def cluster(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(tmp_path / "server.pem")
    issued.private_key_pem.write_to_path(tmp_path / "key.pem")
    (tmp_path / "tokens.csv").write_text("admin,admin,1,system:masters\n")
    (tmp_path / "audit.yaml").write_text("apiVersion: audit.k8s.io/v1\nkind: Policy\nrules: [{level: Metadata}]")
    store, peer, port = f"http://127.0.0.1:{free_port()}", f"http://127.0.0.1:{free_port()}", free_port()
    address = f"https://127.0.0.1:{port}"
    etcd = [PROGRAMS / "etcd", f"--listen-client-urls={store}", f"--advertise-client-urls={store}"]
    server = [PROGRAMS / "kube-apiserver", f"--etcd-servers={store}", f"--secure-port={port}"]
    server += shlex.split(
        "--bind-address=127.0.0.1 --advertise-address=127.0.0.1 --endpoint-reconciler-type=none "
        "--tls-cert-file=server.pem --tls-private-key-file=key.pem --token-auth-file=tokens.csv "
        "--authorization-mode=RBAC --service-account-issuer=test --service-account-key-file=key.pem "
        "--service-account-signing-key-file=key.pem --service-cluster-ip-range=10.0.0.0/24 "
        "--audit-policy-file=audit.yaml --audit-log-path=audit.log "
        "--feature-gates=WatchList=false"  # That feature needs a newer etcd than conda-forge may have.
    )
    client = [PROGRAMS / "kubectl", f"--server={address}", f"--certificate-authority={tmp_path}/ca.pem"]
    client += ["--token=admin", "--namespace=mgd", f"--cache-dir={tmp_path}/cache"]

    def kubectl(*arguments):
        return finished([*client, *arguments], env=ENV).stdout

    def is_ready():
        return not subprocess.run([*client, "get", "--raw=/readyz"], env=ENV, capture_output=True).returncode

    def as_account(name):
        prefix = "spark.kubernetes.authenticate" + ".submission" * (name == "mgd-submitter")
        token = kubectl("create", "token", name).strip()
        return {f"{prefix}.oauthToken": token, f"{prefix}.caCertFile": tmp_path / "ca.pem"}

    def requests(name):
        """Return each resource and verb that an account has used, with whether it was allowed."""
        events = map(json.loads, (tmp_path / "audit.log").read_text().splitlines())
        return {
            (event["objectRef"]["resource"], verb, event["annotations"]["authorization.k8s.io/decision"])
            for event in events
            if event["user"].get("username", "").endswith(name) and "objectRef" in event and "annotations" in event
            # A patch that makes a new object needs the right to create it too.
            for verb in [event["verb"], *["create"] * (event.get("responseStatus", {}).get("code") == 201)]
        }

    def allowed(name):
        rules = json.loads(kubectl("get", "role", name, "--output=json"))["rules"]
        return {(resource, verb, "allow") for rule in rules for resource in rule["resources"] for verb in rule["verbs"]}

    with ExitStack() as stack:
        for name, command in (("etcd", [*etcd, f"--listen-peer-urls={peer}"]), ("apiserver", server)):
            stack.enter_context(running(command, tmp_path / f"{name}.log", cwd=tmp_path, env=ENV))
        wait_until(is_ready, 60)
        kubectl("apply", "--filename", RECIPE / "accounts.yaml")
        kubectl("create", "serviceaccount", "default")  # A cluster's controller makes this one.
        yield SimpleNamespace(
            master=f"k8s://{address}", kubectl=kubectl, as_account=as_account, requests=requests, allowed=allowed
        )


def test_the_api_server_takes_the_pods_and_each_role_allows_just_what_spark_does(cluster, tmp_path):
    def pods(role):
        found = json.loads(cluster.kubectl("get", "pods", f"--selector=spark-role={role}", "--output=json"))
        return {pod["metadata"]["name"]: pod["spec"] for pod in found["items"]}

    def set_status(pod, status):
        cluster.kubectl("patch", "pod", pod, "--subresource=status", f"--patch={json.dumps({'status': status})}")

    submit = ["bash", ROOT / "scripts/submit.sh", ROOT / "conf/spark-kubernetes.conf", "--master", cluster.master]
    submitter = [*submit, *conf(cluster.as_account("mgd-submitter"))]
    job = [*submitter, "local:///opt/mgd/jobs/solve.py", "--input=s3a://ads/in", "--output=s3a://ads/plans"]
    with running(job, tmp_path / "submit.log", env=ENV, cwd=RECIPE) as submitting:
        wait_for_line(submitting, tmp_path / "submit.log", "Waiting for application")
        ((name, pod),) = pods("driver").items()
        (container,) = pod["containers"]
        assert pod["serviceAccountName"] == "mgd-driver"
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert "local:///opt/mgd/jobs/solve.py" in container["args"]

        # A driver here takes the part of that pod's.
        (tmp_path / "driver.py").write_text(DRIVER)
        settings = DRIVER_SETTINGS | {"spark.kubernetes.driver.pod.name": name} | cluster.as_account("mgd-driver")
        driver = [*submit, "--deploy-mode=client", *conf(settings), tmp_path / "driver.py"]
        with running(driver, tmp_path / "driver.log", env=ENV, cwd=RECIPE) as driving:
            wait_for_line(driving, tmp_path / "driver.log", "started\n")
            ((first, executor),) = wait_until(lambda: pods("executor"), 60).items()
            assert executor["serviceAccountName"] == "default"
            set_status(first, {"phase": "Failed"})
            wait_until(lambda: pods("executor").keys() - {first}, 60)
            (tmp_path / "stop").touch()
            assert driving.wait(60) == 0
        assert pods("executor") == {}
        finished([*submitter, "--kill", f"mgd:{name}"], env=ENV, cwd=RECIPE)
        assert pods("driver") == {}
    accounts = "mgd-driver", "mgd-submitter"
    for account in accounts:
        assert cluster.requests(account) == cluster.allowed(account)


def test_what_the_dockerfile_installs_solves_with_no_name_no_home_and_a_read_only_root(tmp_path, monkeypatch):
    """Its own RUN, COPY and ENV lines are followed, on a Spark distribution and a Python that has no packages."""
    dockerfile, image = (RECIPE / "Dockerfile").read_text(), tmp_path / "image"
    shutil.copytree(SPARK_HOME, image / "opt/spark")
    venv.create(image / "opt/python", symlinks=True)
    path = f"{image}/opt/python/bin{os.pathsep}{os.environ['PATH']}"
    build = re.findall(r"^RUN (.*package\.sh.*)", dockerfile, re.MULTILINE)[0]
    build = build.replace("/opt/", f"{tmp_path}/build/opt/").replace("/src", str(ROOT))
    env = os.environ | {"PATH": path, "SPARK_HOME": f"{image}/opt/spark", "PYTHONPATH": ""}
    finished(["bash", "-c", build], env=env | {"UV_CONSTRAINT": "conf/constraints.txt"})
    for source, target in re.findall(r"^COPY --from=build /(\S+) /(\S+)", dockerfile, re.MULTILINE):
        shutil.copytree(tmp_path / "build" / source, image / target, copy_function=os.link, dirs_exist_ok=True)

    write_input(tmp_path / "in", *random_problem(4, pages=True, caps=True, contracts=7))
    (tmp_path / "tmp").mkdir()
    java = Path(os.environ.get("JAVA_HOME") or Path(shutil.which("java")).resolve().parents[1])
    python = (image / "opt/python/bin/python").resolve().parents[1]
    sandbox = [PROGRAMS / "bwrap", "--unshare-user", "--uid", 54321, "--gid", 54321, "--clearenv", "--die-with-parent"]
    sandbox += ["--ro-bind", image / "opt", "/opt"]
    for folder in ("/usr", "/bin", "/lib", "/lib64", "/etc", "/sys", "/proc", java, python):
        sandbox += ["--ro-bind-try", folder, folder]
    sandbox += ["--ro-bind", tmp_path / "in", "/in", "--bind", tmp_path / "tmp", "/tmp"]
    sandbox += ["--dev", "/dev", "--remount-ro", "/", "--chdir", "/tmp"]
    variables = dict(re.findall(r"^ENV (\w+)=(\S+)", dockerfile, re.MULTILINE))
    variables |= {"PATH": "/opt/python/bin:/usr/bin:/bin", "JAVA_HOME": java, "SPARK_HOME": "/opt/spark"}
    with bucket(tmp_path, monkeypatch) as aws:
        for name, value in (variables | aws | {"SPARK_LOCAL_IP": "127.0.0.1"}).items():
            sandbox += ["--setenv", name, value]
        finished([*sandbox, "id", "--user", "--name"], code=1)
        finished(
            [*sandbox, "python3", "/opt/mgd/jobs/solve.py", "--input=/in", "--output=s3://ads/own", "--engine=process"]
        )
        # Hadoop cannot start without a name, so the image's entry point makes one up, whose home is read-only.
        (tmp_path / "passwd").write_text("spark:x:54321:54321::/opt/spark:/bin/false\n")
        sandbox += ["--ro-bind", tmp_path / "passwd", "/etc/passwd"]
        job = ["/opt/spark/bin/spark-submit", "--master=local[2]", *conf(s3a_settings(aws["AWS_ENDPOINT_URL"]))]
        job += ["/opt/mgd/jobs/solve.py", "--input=/in", "--output=s3a://ads/plans"]
        finished([*sandbox, *job])
        assert [current(runs(f"s3://ads/{name}")).status for name in ("own", "plans")] == ["optimal"] * 2
    assert not [*(tmp_path / "tmp").rglob("*.nbc")], "the job compiled kernels"
