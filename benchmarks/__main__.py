"""Run the benchmarks, each in a new process, and write their tables into docs/benchmarks.md."""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "benchmarks.md"
# The page lists the benchmarks: each table lies between a comment with its command and a closing one.
BLOCK = re.compile(r"<!-- run: (.+?) -->\n.*?<!-- end -->", re.DOTALL)
# A name that starts with "newest" runs here, where `make bench` installs the newest JAX.
NEWEST = ROOT / ".venv-newest" / "bin" / "python"


def output(name: str) -> str:
    python = NEWEST if name.startswith("newest ") else sys.executable
    command = python, "-m", *f"benchmarks.{name.removeprefix('newest ')}".split()
    # A cache of compiled programs would flatter the first calls.
    env = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(command, cwd=ROOT, env=env, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        raise RuntimeError(done.stdout)
    return done.stdout.strip()


def write(name: str, table: str) -> None:
    def replaced(block: re.Match[str]) -> str:
        return f"<!-- run: {name} -->\n\n{table}\n\n<!-- end -->" if block[1] == name else block[0]

    PAGE.write_text(BLOCK.sub(replaced, PAGE.read_text("utf-8")), "utf-8")


def main() -> None:
    known, failed = BLOCK.findall(PAGE.read_text("utf-8")), []
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(map(repr, known))}")
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"there is no benchmark {unknown.pop()!r}; there are {known}")
    for name in names:
        try:
            table = output(name)
        except (RuntimeError, FileNotFoundError) as error:
            print(f"{name} failed:\n{error}", flush=True)
            failed.append(name)
        else:
            print(f"{name}:\n{table}\n", flush=True)
            write(name, table)
    sys.exit(f"failed, and left as they were: {', '.join(failed)}" if failed else None)


if __name__ == "__main__":
    main()
