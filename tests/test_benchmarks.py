"""The command that runs the benchmarks and writes their tables."""

import sys

import pytest

from benchmarks import __main__ as command
from benchmarks import jobs
from benchmarks.doc_tables import measured_code, write_tables
from benchmarks.jobs import JOBS, Job

PAGE = """Before.

<!-- first: Times; code old -->
| s |
| --- |
| 1 |

<!-- second: Times; code old -->
| s |
| --- |
| 2 |

After.
"""
PRINTED = "A note\n\nOther\n\n| a |\n| --- |\n| 0 |\n\nTimes\n\n| s |\n| --- |\n| 3 |\n| 4 |\n"


@pytest.fixture
def page(tmp_path):
    (tmp_path / "page.md").write_text(PAGE)
    return tmp_path / "page.md"


def test_every_job_has_a_table_and_every_table_a_job():
    assert set(measured_code(jobs.ROOT / "docs")) == set(JOBS)


def test_every_job_measures_code_that_exists():
    paths = {path for job in JOBS.values() for path in job.measures}
    assert [path for path in paths if not (jobs.ROOT / "torchl01" / path).exists()] == []


def test_a_job_replaces_only_its_own_table(page):
    write_tables(page.parent, job="first", code="new", printed=PRINTED)
    assert page.read_text() == PAGE.replace("old", "new", 1).replace("| 1 |", "| 3 |\n| 4 |")


def test_a_missing_table_is_an_error_and_changes_nothing(page):
    with pytest.raises(ValueError, match="no table with the title 'Times'"):
        write_tables(page.parent, job="first", code="new", printed="Other\n\n| a |\n")
    assert page.read_text() == PAGE


def test_a_fingerprint_follows_the_code_and_not_its_prose(tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "ROOT", tmp_path)
    (tmp_path / "torchl01/solver").mkdir(parents=True)

    def fingerprint(source):
        (tmp_path / "torchl01/solver/a.py").write_text(source)
        return Job("any", measures=("solver",)).fingerprint()

    assert fingerprint("x = 1") == fingerprint('"""Why."""\nx = (1)  # So.') != fingerprint("x = 2")


def test_a_second_run_does_only_what_the_first_left(page, monkeypatch):
    ran, broken = [], {"second"}

    def run(module):
        ran.append(module)
        if module in broken:
            raise command.subprocess.CalledProcessError(1, module)
        return PRINTED

    monkeypatch.setattr(command, "_run", run)
    monkeypatch.setattr(command, "_DOCS", page.parent)
    monkeypatch.setattr(command, "JOBS", {n: Job(n, measures=()) for n in ("second", "first")})
    monkeypatch.setattr(sys, "argv", ["benchmarks", "--source=.", "--work=."])
    with pytest.raises(SystemExit, match="failed.*: second"):
        command.main()
    broken.clear()
    command.main()
    command.main()
    assert ran == ["second", "first", "second"]
    assert "| 1 |" not in page.read_text() and "| 2 |" not in page.read_text()
