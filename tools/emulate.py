"""Runs another platform's own builds of Python, torch and llvmlite: `python tools/emulate.py windows -m pytest`.

It needs Debian on x86-64, micromamba and uv, and for the first use of a platform, root and 2 GB.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

PROJECT = Path(__file__).resolve().parent.parent
STORE = Path.home() / ".cache" / "torchfilter-platforms"
PYTHON, TORCH = "3.11", "torch==2.8.0"


class Platform(NamedTuple):
    debian_packages: list[str]
    conda_arguments: list[str]
    uv_arguments: list[str]
    site_packages: str
    interpreter: list[str]
    environment: dict[str, str]


def windows(root: Path) -> Platform:
    # With Wine's own C++ runtime, any error that torch raises corrupts the process. The others would open dialogs.
    overrides = "ucrtbase,vcruntime140,vcruntime140_1,msvcp140=n,b;winedbg.exe,mscoree,mshtml=d"
    return Platform(
        ["wine", "wine64"],
        ["--platform=win-64", "vc14_runtime"],
        ["--python-platform=x86_64-pc-windows-msvc", "--extra=test"],
        "Lib/site-packages",
        ["wine", str(root / "python.exe")],
        {
            "PYTHONPATH": f"Z:{PROJECT}",
            "WINEPATH": f"Z:{root};Z:{root}/Library/bin",
            "WINEPREFIX": str(root / "wine"),
            "WINEDLLOVERRIDES": overrides,
            "WINEDEBUG": "-all",
            "KMP_AFFINITY": "disabled",
        },
    )


def arm(root: Path) -> Platform:
    # Not all of the extra `test` has wheels for it.
    tests = ["pytest", "pytest-xdist", "hypothesis", "filterpy", "statsmodels", "pykalman"]
    return Platform(
        ["qemu-user", "libc6-arm64-cross", "libstdc++6-arm64-cross"],
        ["--platform=linux-aarch64"],
        ["--python-platform=aarch64-manylinux_2_28", *tests],
        f"lib/python{PYTHON}/site-packages",
        [str(root / "bin" / "python-in-qemu")],
        {"PYTHONPATH": str(PROJECT), "QEMU_LD_PREFIX": "/usr/aarch64-linux-gnu"},
    )


def install(platform: Platform, root: Path) -> None:
    conda = ["micromamba", "create", "--yes", "--quiet", f"--prefix={root}", "--channel=conda-forge"]
    uv = [sys.executable, "-m", "uv", "pip", "install", "--quiet", f"--target={root / platform.site_packages}"]
    wanted = [f"--python-version={PYTHON}", f"--requirement={PROJECT / 'pyproject.toml'}", TORCH]
    for command in (
        ["apt-get", "update"],
        ["apt-get", "install", "--yes", "--no-install-recommends", *platform.debian_packages],
        [*conda, f"python={PYTHON}", *platform.conda_arguments],
        [*uv, *wanted, *platform.uv_arguments],
    ):
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    if platform.interpreter[0] == "wine":
        run(["wine", "winecfg", "-v", "win10"], platform)
    else:
        # Python takes this script for `sys.executable`, and so can start workers with no help from the kernel.
        script = Path(platform.interpreter[0])
        script.write_text(f'#!/bin/sh\nexec qemu-aarch64 -cpu neoverse-n1 -0 "$0" "{root}/bin/python{PYTHON}" "$@"\n')
        script.chmod(0o755)


def run(command: list[str], platform: Platform) -> int:
    """Through a pipe, since Python under Wine cannot start on every kind of standard stream."""
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, env=os.environ | platform.environment, **streams) as process:
        while output := process.stdout.read1():
            os.write(sys.stdout.fileno(), output)
    return process.returncode


def main() -> int:
    platforms = {"windows": windows, "arm": arm}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("platform", choices=platforms)
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="for that platform's Python")
    options = parser.parse_args()
    root = STORE / options.platform
    platform, finished = platforms[options.platform](root), root / "installed"
    if not finished.exists():
        install(platform, root)
        finished.touch()
    return run([*platform.interpreter, *options.arguments], platform)


if __name__ == "__main__":
    sys.exit(main())
