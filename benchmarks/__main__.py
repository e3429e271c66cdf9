"""Run the benchmarks whose tables in docs/ are of other code than this, and write those tables.

Stop it at any time. The same command goes on with the tables that are left, on any machine.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.doc_tables import measured_code, write_tables
from benchmarks.jobs import JOBS, ROOT, Job

_DOCS = ROOT / "docs"


def _run(module: str, *arguments: object) -> str:
    """Run a module of this package, and return what it prints. That is also shown as it comes."""
    command = [sys.executable, "-X", "utf8", "-m", f"benchmarks.{module}", *map(str, arguments)]
    lines = []
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8") as process:
        for line in process.stdout or ():
            print(line, end="", flush=True)
            lines.append(line)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return "".join(lines)


def _measure(job: Job, source: Path, work: Path) -> str:
    """Extract the features that are missing, and run the job."""
    features = work / "features"
    for name in job.features.split():
        if not (features / f"{name}-train.pt").exists():
            _run("extract_features", name, "--source", source, "--features", features)
    folders = {"SOURCE": source, "FEATURES": features, "RUNS": work / f"runs-{job.fingerprint()}"}
    return _run(*(str(folders.get(word, word)) for word in job.command.split()))


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help="only these benchmarks")
    parser.add_argument("--source", type=Path, help="folder of the public files")
    parser.add_argument("--work", type=Path, help="folder for features and finished runs")
    parser.add_argument("--again", action="store_true", help="also those that are up to date")
    parser.add_argument("--list", action="store_true", help="print what would run, and stop")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in JOBS]:
        parser.error(f"there is no {unknown[0]!r}; choose from {', '.join(JOBS)}")
    if not args.list and (args.source is None or args.work is None):
        parser.error("give --source and --work")
    return args


def main() -> None:
    args, measured, failed = _parse(), measured_code(_DOCS), []
    for name in args.names or JOBS:
        job, start = JOBS[name], time.perf_counter()
        code = job.fingerprint()
        if measured[name] == {code} and not args.again:
            continue
        print(f"{name}: python -m benchmarks.{job.command}", flush=True)
        if args.list:
            continue
        try:
            printed = _measure(job, args.source.resolve(), args.work.resolve())
        except subprocess.CalledProcessError:
            failed.append(name)
            continue
        write_tables(_DOCS, job=name, code=code, printed=printed)
        print(f"\n{name} took {(time.perf_counter() - start) / 60:.1f} minutes\n", flush=True)
    if failed:
        sys.exit(f"These failed, and their tables are as they were: {', '.join(failed)}")


if __name__ == "__main__":
    main()
