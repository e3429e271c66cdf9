"""Labels that are given as a column of 0 and 1 for each class or tag."""

from torchl01.files import folders, headings
from torchl01.files.labels import named_label_column, unclaimed_columns
from torchl01.files.rows import Reading, joined_tags
from torchl01.files.table import Table, as_cell, is_nested

_NO_CLASS = ("unlabeled", "unlabelled")
"""Roboflow's class for the images that have none."""
_FLAGS = {
    **dict.fromkeys(("1", "1.0", "true", "yes", "x"), True),
    **dict.fromkeys(("0", "0.0", "false", "no", ""), False),
}


def named_columns(table: Table, heading: str | None) -> list[int]:
    """Return the places of the columns that a heading such as "cat,dog" lists, if it does."""
    names = (heading or "").split(",")
    is_list = len(names) > 1 and heading not in table.header and set(names) <= set(table.header)
    return [table.header.index(name) for name in names] if is_list else []


def with_one_hot_joined(table: Table, reading: Reading) -> Table:
    """If the labels are a column of 0 and 1 for each class or tag, replace those by one column."""
    is_roboflow = table.path.name == folders.ROBOFLOW_TABLE
    named = named_columns(table, reading.label_column)
    is_open = not reading.label_column and (
        is_roboflow or named_label_column(table, reading) is None
    )
    if not (named or is_open):
        return table
    flags = {}
    for place in named or table.others(table.find([""])):  # pandas heads its index so.
        if not is_nested(table.columns[place]):
            cells = table.cells(place)
            found = [_FLAGS.get(cell.lower()) for cell in cells]
            if None not in found and (named or any(cells)):
                flags[place] = found
            elif named:
                row, name = found.index(None), table.header[place]
                raise ValueError(
                    f"{table.where(row)} has {cells[row]!r} under {name!r}, not 0 or 1"
                )
    needed = set(unclaimed_columns(table)) - set(table.find(headings.FEATURES))
    if not len(table) or len(flags) < 2 or not (named or is_roboflow or needed <= flags.keys()):
        return table
    classes = [place for place in sorted(flags) if table.header[place].casefold() not in _NO_CLASS]
    names = {place: as_cell(table.header[place]) for place in classes}
    labels = [joined_tags(names[p] for p in classes if flags[p][row]) for row in range(len(table))]
    return table.without(flags).with_column(reading.label_column or "label", labels)
