"""The tables in the docs that benchmarks write.

A comment above each names its job, the title under which that prints it, and the code that was
measured: `<!-- accuracy-kernel: Kernels; code 3fa2c1d0 -->`.
"""

import re
from functools import partial
from pathlib import Path

from torchl01.files.writing import write_whole

_ROWS = r"(?P<rows>(?:\|.*\n)+)"
_MARKED = re.compile(rf"<!-- (?P<job>[\w-]+): (?P<title>.+); code (?P<code>\w+) -->\n{_ROWS}")
_PRINTED = re.compile(rf"^(?P<title>.+)\n\n{_ROWS}", re.MULTILINE)


def measured_code(docs: Path) -> dict[str, set[str]]:
    """Return for each job the fingerprints above its tables."""
    found: dict[str, set[str]] = {}
    for page in docs.glob("*.md"):
        for table in _MARKED.finditer(page.read_text(encoding="utf-8")):
            found.setdefault(table["job"], set()).add(table["code"])
    return found


def write_tables(docs: Path, *, job: str, code: str, printed: str) -> None:
    """Replace a job's tables by those that it printed."""
    new_rows = {table["title"]: table["rows"] for table in _PRINTED.finditer(printed)}

    def replaced(table: re.Match[str]) -> str:
        if table["job"] != job:
            return table[0]
        if table["title"] not in new_rows:
            raise ValueError(f"{job} printed no table with the title {table['title']!r}")
        return f"<!-- {job}: {table['title']}; code {code} -->\n{new_rows[table['title']]}"

    for page in docs.glob("*.md"):
        old = page.read_text(encoding="utf-8")
        if (new := _MARKED.sub(replaced, old)) != old:
            write_whole(page, partial(Path.write_text, data=new, encoding="utf-8"))
