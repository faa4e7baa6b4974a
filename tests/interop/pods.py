"""Builds the image and plays an overlay under podman: `pods.py OVERLAY`, in an empty folder.

The app counts until SIGTERM and writes a few last events as it exits. The sink is a second auditflow in the pod. It
prints how many events the app wrote; what arrived is in `out/received.ndjson`.
"""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]
HERE = Path.cwd()
PODMAN = ["podman", "--root", HERE / "store", "--runroot", HERE / "run", "--storage-driver", "vfs"]
SETTINGS = """
[containers]
default_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "none"
"""
APP = r"""
n=0; say() { echo "{\"audit\":true,\"n\":$n,\"token\":\"zq7x$n\"}"; n=$((n + 1)); }
trap 'sleep 1; say; say; say; echo $n >/out/written; exit 0' TERM
while true; do say; sleep 0.01; done
"""
RECEIVER = """
journal: {storage: memory}
sources: {pushed: {type: http, listen: "127.0.0.1:8080", token: "${AUDIT_TOKEN}"}}
sinks: {out: {type: file, inputs: [pushed], path: /out/received.ndjson}}
"""


def podman(*arguments, check=True):
    return subprocess.run([*PODMAN, *arguments], check=check, stdout=subprocess.PIPE, text=True).stdout


def build_images():
    """No image can be assumed to be pullable, so the static binary stands in for the Dockerfile's first stage."""
    Path("built/out/data").mkdir(parents=True)
    shutil.copy(os.environ["STATIC_AUDITFLOW"], "built/out/auditflow")
    subprocess.run(["strip", "built/out/auditflow"], check=True)
    podman("build", "-q", "--pull-never", "--format=docker", "--build-context=build=built", "-t=auditflow:0.1.0", ROOT)
    Path("app/bin").mkdir(parents=True)
    shutil.copy("/bin/busybox", "app/bin")
    for name in ("sh", "sleep"):
        Path("app/bin", name).symlink_to("busybox")
    Path("app/Dockerfile").write_text("FROM scratch\nCOPY bin /bin\n")
    podman("build", "-q", "-t=busybox:1.37", "app")


def playable(overlay):
    rendered = subprocess.check_output(["kubectl", "kustomize", ROOT / "deploy/kubernetes/overlays" / overlay])
    kinds = {document["kind"]: document for document in yaml.safe_load_all(rendered)}
    spec = kinds["Deployment"]["spec"]["template"]["spec"]
    app = spec["containers"][0]
    app["args"][-1] = ("exec >>/var/log/app/app.log" if overlay == "sidecar" else "true") + APP
    app["volumeMounts"].append({"name": "out", "mountPath": "/out"})
    if overlay == "sidecar":
        # podman has no native sidecars. `play` stops the containers in the order that the kubelet would.
        spec["containers"].append(spec.pop("initContainers")[0])
        del spec["containers"][-1]["restartPolicy"]
    mounts = [{"name": "out", "mountPath": "/out"}]
    receiver = {"name": "receiver", "image": "auditflow:0.1.0", "args": ["run", "/out/p.yaml"], "volumeMounts": mounts}
    spec["containers"].append(receiver)
    spec["volumes"].append({"name": "out", "hostPath": {"path": str(HERE / "out")}})
    credentials = {"url": "http://127.0.0.1:8080/", "token": secrets.token_hex(12)}
    # podman 4.3 mounts a Secret's values still encoded, so a ConfigMap holds them.
    stand_in = {**kinds["ConfigMap"], "metadata": {"name": "credentials"}, "data": credentials}
    volume = next(volume for volume in spec["volumes"] if volume.pop("secret", None))
    volume["configMap"] = {"name": "credentials"}
    receiver["env"] = [{"name": "AUDIT_TOKEN", "value": credentials["token"]}]
    for container in spec["containers"] + spec.get("initContainers", []):
        container["imagePullPolicy"] = "Never"
        # podman turns an HTTP probe into a call of curl, which no image here has.
        for key in ("ports", "startupProbe", "livenessProbe", "readinessProbe"):
            container.pop(key, None)
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "p"}, "spec": {**spec, "restartPolicy": "Never"}}
    return yaml.safe_dump_all([kinds["ConfigMap"], stand_in, pod]), spec["terminationGracePeriodSeconds"]


def play(overlay):
    Path("out").mkdir()
    Path("out").chmod(0o777)
    Path("out/p.yaml").write_text(RECEIVER)
    manifest, grace = playable(overlay)
    Path("pod.yaml").write_text(manifest)
    podman("kube", "play", "--network=none", "pod.yaml")
    received, deadline = Path("out/received.ndjson"), time.monotonic() + 30
    while not received.exists() or received.read_text().count("\n") < 50:
        assert time.monotonic() < deadline, "nothing arrives"
        time.sleep(0.05)
    ours, folder = ("p-auditflow", "") if overlay == "sidecar" else ("p-app", "/opt/auditflow/")
    _, binary, *arguments = json.loads(podman("inspect", "auditflow:0.1.0"))[0]["Healthcheck"]["Test"]
    assert podman("exec", ours, folder + binary, *arguments) == "ok\n"
    inspected = json.loads(podman("inspect", ours))[0]
    assert inspected["HostConfig"]["ReadonlyRootfs"] and inspected["Config"]["User"] == "65532:65532"
    for name in dict.fromkeys(["p-app", ours, "p-receiver"]):
        podman("stop", f"--time={grace}", name)
        assert podman("inspect", "--format={{.State.ExitCode}}", name) == "0\n", name
    print(Path("out/written").read_text(), end="")


if __name__ == "__main__":
    Path("containers.conf").write_text(SETTINGS)
    os.environ["CONTAINERS_CONF"] = str(HERE / "containers.conf")
    try:
        build_images()
        play(sys.argv[1])
    finally:
        print(podman("pod", "logs", "p", check=False), file=sys.stderr)
        podman("pod", "rm", "--force", "--time=0", "--ignore", "p")
