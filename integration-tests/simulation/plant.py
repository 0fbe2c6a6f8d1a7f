"""Plants each bug of bugs.toml, or those named, in a copy of the source, and fails unless the simulation catches it."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
COPY = TARGET / "planted"
SEEDS = 10_000
# Most bugs show within these, which take less time than an optimised build.
QUICK_SEEDS = 250


def copy_source() -> None:
    shutil.rmtree(COPY, ignore_errors=True)
    ignore = shutil.ignore_patterns(".*", "target", "dist", "corpus")
    shutil.copytree(ROOT, COPY, ignore=ignore, copy_function=shutil.copy)
    # Under another version the copy shares the dependencies' builds, and can never be taken for the real crates.
    manifest = COPY / "Cargo.toml"
    text = manifest.read_text()
    version = tomllib.loads(text)["workspace"]["package"]["version"]
    text = text.replace(f'\nversion = "{version}"', f'\nversion = "{version}-planted"')
    manifest.write_text(text + "\n[profile.dev.package.fenceline-core]\nopt-level = 1\n")


def simulate(profile: str, targets: list[str], seeds: int) -> str:
    build = ["cargo", "build", "--quiet", *targets, f"--target-dir={TARGET}"]
    subprocess.run(build, cwd=COPY, check=True, capture_output=True)
    command = [str(TARGET / profile / "fenceline-simulation"), f"--seeds={seeds}"]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    if not run.stdout:
        sys.exit(run.stderr)
    return run.stdout


def main() -> None:
    bugs = tomllib.loads(Path(__file__).with_name("bugs.toml").read_text())
    copy_source()
    missed = 0
    for name in sys.argv[1:] or bugs:
        path = COPY / bugs[name]["file"]
        source = path.read_text()
        path.write_text(source.replace(bugs[name]["right"], bugs[name]["wrong"]))
        # With a test among the targets, the dependencies are those that `make test` has built.
        printed = simulate("debug", ["--workspace", "--bin=fenceline-simulation", "--test=quick"], QUICK_SEEDS)
        if not printed.startswith("violation"):
            printed = simulate("release", ["--release", "--package=fenceline-simulation"], SEEDS)
        path.write_text(source)
        is_caught = printed.startswith("violation")
        missed += not is_caught
        print(f"{name}: {printed.splitlines()[0] if is_caught else 'NOT CAUGHT'}", flush=True)
    sys.exit(1 if missed else 0)


if __name__ == "__main__":
    main()
