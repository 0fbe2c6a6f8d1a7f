"""Plants each bug of analysis_bugs.toml, or those named, and fails unless the differential test of SQL catches it.

One build holds all the bugs, and a variable switches one on.
"""

import json
import os
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from plant import COPY, ROOT, TARGET, copy_source


def build(bugs: dict[str, dict[str, str]]) -> str:
    copy_source()
    (COPY / ".stack").symlink_to((ROOT / ".stack").resolve())
    for name, bug in bugs.items():
        path = COPY / bug["file"]
        is_on = f'std::env::var("FENCELINE_BUG").is_ok_and(|bug| bug == {json.dumps(name)})'
        switched = f"(if {is_on} {{ {bug['wrong']} }} else {{ {bug['right']} }})"
        path.write_text(path.read_text().replace(bug["right"], switched))
    cargo = os.environ.get("CARGO", "cargo")
    command = [cargo, "test", "--workspace", "--no-run", "--test=sql", "--message-format=json-render-diagnostics"]
    built = subprocess.run([*command, f"--target-dir={TARGET}"], cwd=COPY, check=True, stdout=subprocess.PIPE)
    messages = map(json.loads, built.stdout.splitlines())
    return str(next(item["executable"] for item in messages if item.get("target", {}).get("name") == "sql"))


def main() -> None:
    bugs = tomllib.loads(Path(__file__).with_name("analysis_bugs.toml").read_text())
    test = build(bugs)

    def is_caught(name: str) -> bool:
        seed = str(1000 + list(bugs).index(name))
        environment = os.environ | {"FENCELINE_BUG": name, "FENCELINE_SEED": seed, "FENCELINE_SWEEP": "1"}
        run = subprocess.run([test, bugs[name]["test"]], env=environment, capture_output=True, text=True, check=False)
        violations = [line for line in run.stdout.splitlines() if line.startswith("violation")]
        print(f"{name}: {violations[0] if violations else 'NOT CAUGHT'}", flush=True)
        return bool(violations)

    with ThreadPoolExecutor(4) as pool:
        caught = list(pool.map(is_caught, sys.argv[1:] or bugs))
    sys.exit(0 if all(caught) else 1)


if __name__ == "__main__":
    main()
