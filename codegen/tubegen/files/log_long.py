"""The long form of a log, in which a row holds a time, a tag and one value."""

from collections.abc import Callable, Sequence

from tubegen.errors import ArgumentError
from tubegen.files.cell_numbers import is_missing, is_number
from tubegen.files.cell_times import is_time
from tubegen.files.cells import folded, quoted
from tubegen.files.log_clock import suggests_time
from tubegen.files.log_header import Header, name_and_unit, spellings
from tubegen.files.log_options import LogOptions
from tubegen.files.log_sheet import Sheet

_TAGS = ("tag", "tagname", "tag name", "signal", "variable", "channel", "field", "metric", "topic", "name")
_VALUES = ("value", "val", "reading")


def may_be_wanted(tag: str, wanted: Sequence[str]) -> bool:
    return not {folded(name) for name in wanted}.isdisjoint(spellings(tag.strip()))


def long_sheet(
    header: Header, preview: Callable[[int], Sequence[str]], wanted: Sequence[str], options: LogOptions
) -> Sheet | None:
    """An export that is sorted by tag may show no wanted one in its first rows. Then the titles tell."""
    names = {i: name_and_unit(header.cells[i])[0] for i in header.free}
    cells = {i: [cell for cell in preview(i) if not is_missing(cell)] for i in names}
    numeric = [i for i in names if 2 * sum(map(is_number, cells[i])) > len(cells[i])]
    texts = [i for i in names if cells[i] and i not in numeric and not is_time(cells[i][-1])]
    hits = {i: sum(may_be_wanted(tag, wanted) for tag in set(cells[i])) for i in texts}
    values = [i for i in names if names[i] in _VALUES]
    if any(hits.values()):
        tag = max(hits, key=hits.__getitem__)
    elif (values or options.value_column) and (
        titled := [i for title in _TAGS for i in names if names[i] == title] or texts * (len(texts) == 1)
    ):
        tag = titled[0]
    else:
        return None
    header.taken.add(tag)
    if options.value_column:
        return Sheet(header, [header.take_named(options.value_column, "value_column")], tag)
    if not values:
        values = [i for i in numeric if not suggests_time(header.cells[i])]
        has_clock = len(values) < len(numeric) or any(is_time(cells[i][-1]) for i in names if cells[i])
        values = values if has_clock else values[1:]
    if len(values) != 1:
        raise ArgumentError(
            f"names its signals in the column {quoted(header.cells[tag])}; give the column of their values "
            f"as value_column (--value-column), from: {', '.join(header.unused)}"
        )
    header.taken.add(values[0])
    return Sheet(header, values, tag)
