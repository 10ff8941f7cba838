"""Machines with a GPU, with unusual JAX settings, or inside a container."""

import os
import subprocess
import sys

import pytest

from jaxtag.engine import threads

BROKEN_PLUGIN = """
from jax.extend.backend import register_backend_factory

def start():
    raise RuntimeError("no driver")

def initialize():
    register_backend_factory("broken", start, priority=500, fail_quietly=False)
"""
FIT = "import jaxtag as jt; jt.fit(jt.SingleRelease(), jt.example('cod')[:1])"


@pytest.fixture(params=["plugin", "JAX_PLATFORMS", "JAX_PLATFORM_NAME"])
def python(request, tmp_path):
    """Runs Python where JAX cannot start as it is set up."""
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    if request.param == "plugin":
        (tmp_path / "jax_plugins").mkdir()
        (tmp_path / "jax_plugins" / "broken.py").write_text(BROKEN_PLUGIN)
        environment["PYTHONPATH"] = os.pathsep.join([str(tmp_path), *sys.path])
    else:
        environment[request.param] = "cuda"
    environment["JAX_TRANSFER_GUARD"] = "disallow"
    return lambda *arguments: subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, check=False
    )


@pytest.mark.slow
def test_the_command_line_uses_the_cpu_alone(python):
    done = python("-m", "jaxtag", "fit", "single-release", "example:cod", "--intervals", "wald")
    assert done.returncode == 0 and "Traceback" not in done.stderr


@pytest.mark.slow
def test_the_library_says_what_to_set(python):
    last = python("-c", FIT).stderr.splitlines()[-1]
    assert "InputError" in last and "JAX_PLATFORMS=cpu" in last


@pytest.mark.parametrize(
    ("group", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/a/b", {"a/b/cpu.max": "800000 100000", "a/cpu.max": "300000 100000"}, 3),
        ("0::/outside", {"cpu.max": "20000 100000"}, 1),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ("", {}, 64),
    ],
)
def test_a_containers_quota_limits_the_cores(group, files, cores, tmp_path, monkeypatch):
    files = {"proc/self/cgroup": group} | {f"sys/fs/cgroup/{n}": text for n, text in files.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    quota = threads.cpu_quota(tmp_path)
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert threads.cores() == cores
