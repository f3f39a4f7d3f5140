from recurx._core.types import Array, Floats, Ints

NEW_SUBJECT: int
NEW_RUN: int
UNSORTED: int
OVERLAP: int
NEAR: int
EMPTY: int
REVERSED: int

def scan_rows(
    key: Ints,
    kind: Ints | None,
    start: Floats,
    stop: Floats,
    tolerance: float,
    flags: Array,
    begin: int,
    end: int,
) -> int: ...
def deal(group: Ints, cursor: Ints, place: Ints) -> None: ...
def invert(place: Ints, order: Ints, begin: int, end: int) -> None: ...
def sort_small_groups(
    offsets: Ints, time: Floats, order: Ints, largest: int, begin: int, end: int
) -> None: ...
def locate(borders: Ints, rows: Ints, out: Ints, first: int) -> None: ...
def search_groups(
    offsets: Ints, anchors: Floats, group: Ints, time: Floats, tolerance: float, out: Ints
) -> None: ...
def are_after(
    later: Floats, earlier: Floats, tolerance: float, out: Array, begin: int, end: int
) -> None: ...
def snap(
    time: Floats, group: Ints, border: Floats, tolerance: float, begin: int, end: int
) -> None: ...
def span_changes(
    entry: Floats,
    exit: Floats,
    offsets: Ints,
    changes: Floats,
    tolerance: float,
    latest: Ints,
    lengths: Ints,
    begin: int,
    end: int,
) -> None: ...
def cut_at_changes(
    entry: Floats,
    exit: Floats,
    changes: Floats,
    first_change: Ints,
    offsets: Ints,
    start: Floats,
    stop: Floats,
    opens: Array,
    subject: Ints,
    kind: Ints,
    latest: Ints,
    begin: int,
    end: int,
) -> None: ...
