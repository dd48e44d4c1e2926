"""Test the Dockerfile without a Docker engine: follow its instructions in a debootstrap root.

    sudo unshare --mount python3 docker/replay.py /tmp/root

The root gets this machine's Debian mirror, name servers and certificates. The run of the default
command leaves its results in ROOT/work/results.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
SUITE = "trixie"  # Debian 13


def bootstrap(root: Path) -> None:
    query = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]
    mirror = subprocess.check_output(query, text=True).split()[:1]
    subprocess.run(
        ["debootstrap", "--variant=minbase", "--include=ca-certificates", SUITE, root, *mirror],
        check=True,
    )
    for name in ("etc/hosts", "etc/resolv.conf"):
        shutil.copy(f"/{name}", root / name)
    shutil.copy("/etc/ssl/certs/ca-certificates.crt", root / "etc/ssl/host.crt")
    (root / "etc/pip.conf").write_text("[global]\ncert = /etc/ssl/host.crt\n")
    (root / "etc/apt/apt.conf.d/99host").write_text('Acquire::https::CaInfo "/etc/ssl/host.crt";\n')
    for name in ("proc", "sys", "dev"):
        subprocess.run(["mount", "--rbind", f"/{name}", root / name], check=True)


def copy_context(target: Path) -> None:
    for line in (CHECKOUT / ".dockerignore").read_text().splitlines():
        if line.startswith("!"):
            source, copy = CHECKOUT / line[1:], target / line[1:]
            copy.parent.mkdir(parents=True, exist_ok=True)
            if source.is_dir():
                shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
            else:
                shutil.copy(source, copy)


def replay(root: Path) -> None:
    environment = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "HOME": "/root"}
    settings = {"USER": "0", "WORKDIR": "/"}

    def inside(words: list[str]) -> None:
        chroot = ["chroot", f"--userspec={settings['USER']}", str(root)]
        subprocess.run(
            [*chroot, "env", "-C", settings["WORKDIR"], *words], env=environment, check=True
        )

    for line in (CHECKOUT / "docker/Dockerfile").read_text().replace("\\\n", "").splitlines():
        word, _, rest = line.partition(" ")
        if word == "RUN":
            inside(["sh", "-c", rest])
        elif word == "ENV":
            environment.update(pair.split("=", 1) for pair in shlex.split(rest))
        elif word == "COPY":
            copy_context(root / rest.removeprefix(". /"))
        elif word in ("USER", "WORKDIR", "ENTRYPOINT", "CMD"):
            settings[word] = rest
        elif word not in ("", "#", "ARG", "FROM", "VOLUME"):
            raise SystemExit(f"cannot replay {word}")
    inside(json.loads(settings["ENTRYPOINT"]) + json.loads(settings["CMD"]))


if __name__ == "__main__":
    if os.readlink("/proc/self/ns/mnt") == os.readlink(f"/proc/{os.getppid()}/ns/mnt"):  # noqa: PTH115
        raise SystemExit("run this under `unshare --mount`, so that its mounts end with it")
    bootstrap(Path(sys.argv[1]))
    replay(Path(sys.argv[1]))
