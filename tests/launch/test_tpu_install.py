"""`tpu.sh --install` with the real uv, offline, and a tiny package in jsleep's place."""

import importlib.metadata
import json
import os
import shutil
import sys
import sysconfig
import venv
from pathlib import Path

import uv

# uv builds with its own backend without fetching it.
PROJECT = """
[build-system]
requires = ["uv_build=={uv}"]
build-backend = "uv_build"

[project]
name = "{name}"
version = "1"
"""
EXTRA = """
[project.optional-dependencies]
tpu = ["driver"]

[tool.uv.sources]
driver = {path = "driver"}
"""
MAIN = "import json, sys, driver; print(json.dumps([sys.prefix, *sys.argv[1:]]))"


def make_host_python(folder):
    """A Python with only pip and uv, for the host's own. Returns its site-packages."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
    for name in ("pip", "uv"):
        installed = importlib.metadata.distribution(name)
        for entry in (name, f"{name}-{installed.version}.dist-info"):
            (packages / entry).symlink_to(installed.locate_file(entry))
    (folder / "bin/uv").symlink_to(uv.find_uv_bin())
    # Else pip refuses --user.
    config = folder / "pyvenv.cfg"
    config.write_text(config.read_text().replace("site-packages = false", "site-packages = true"))
    return packages


def test_install_fills_the_environment_that_runs_the_job_and_can_be_repeated(cluster):
    version = importlib.metadata.version("uv")
    checkout = cluster.commit_checkout(
        {
            "pyproject.toml": PROJECT.format(name="jsleep", uv=version) + EXTRA,
            "src/jsleep/__init__.py": "",
            "src/jsleep/main.py": MAIN,
            "driver/pyproject.toml": PROJECT.format(name="driver", uv=version),
            "driver/src/driver/__init__.py": "",
        }
    )
    shutil.rmtree(cluster.home / "jsleep")
    packages = make_host_python(cluster.home / "host")
    before = set(packages.iterdir())
    cluster.env = {
        "HOME": str(cluster.home),
        "PATH": os.pathsep.join(
            [str(cluster.home / "host/bin"), f"{sys.base_prefix}/bin", cluster.env["PATH"]]
        ),
        "PIP_NO_INDEX": "1",
        "PIP_CONFIG_FILE": os.devnull,
        "UV_OFFLINE": "1",
    }
    python = "--python={}.{}".format(*sys.version_info)
    flags = ["--experiment=cnn1d", "--workdir=run"]
    for _ in range(2):
        done = cluster.launch(checkout / "launch/tpu.sh", "--tpu=v5", "--install", python, "--", *flags)
        assert json.loads(done.stdout.splitlines()[-1]) == [str(cluster.home / "jsleep/.venv"), *flags]
    assert set(packages.iterdir()) == before
