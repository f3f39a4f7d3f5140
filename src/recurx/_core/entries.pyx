"""Passes over a matrix of which only the non-zero entries are held. `sparse` drives them.

Row i is the sum of row ``unit[i]`` of the `shared` entries and row i of its `own`. The rows of a
unit are neighbours, so its shared entries are read once for all of them.
"""

from libc.stdint cimport int32_t, int64_t

from recurx._core.pointers cimport floats, ints

cdef extern from "simd/dispatch.h" nogil:
    void RX_PREFETCH(const void*)

cdef enum:
    AHEAD = 6
    BLOCK = 1024  # rows, whose units' sums are held at once

cdef double[2] PRESENT = [0.0, 1.0]


cdef struct Table:
    const int64_t* bounds
    const int32_t* column
    const double* value
    int64_t size


cdef Table table_of(entries) except *:
    """The caller's reference keeps the arrays alive."""
    cdef const int64_t[::1] bounds = entries.bounds
    cdef const int32_t[::1] column = entries.column
    cdef const double[::1] value = entries.value
    cdef Table table = Table(&bounds[0], NULL, floats(value, 0), value.shape[0])
    if column.shape[0]:
        table.column = &column[0]
    return table


cdef inline double dot(Table table, int64_t row, const double* beta) noexcept nogil:
    cdef double total = 0
    cdef int64_t e
    for e in range(table.bounds[row], table.bounds[row + 1]):
        total += table.value[e] * beta[table.column[e]]
    return total


cdef inline void add_row(Table table, int64_t row, double weight, double* out) noexcept nogil:
    cdef int64_t e
    for e in range(table.bounds[row], table.bounds[row + 1]):
        out[table.column[e]] += weight * table.value[e]


# Whether a row has an entry of its own cannot be predicted, so its first is read without a branch.
cdef inline double short_dot(Table table, int64_t row, const double* beta) noexcept nogil:
    cdef int64_t first = table.bounds[row], end = table.bounds[row + 1]
    cdef int64_t e = min(first, table.size - 1)
    cdef double total = (PRESENT[first < end] * table.value[e]) * beta[table.column[e]]
    for e in range(first + 1, end):
        total += table.value[e] * beta[table.column[e]]
    return total


cdef inline void add_short_row(Table table, int64_t row, double weight, double* out) noexcept nogil:
    cdef int64_t first = table.bounds[row], end = table.bounds[row + 1]
    cdef int64_t e = min(first, table.size - 1)
    out[table.column[e]] += weight * (PRESENT[first < end] * table.value[e])
    for e in range(first + 1, end):
        out[table.column[e]] += weight * table.value[e]


cdef inline void add_square(Table table, int64_t row, double weight, double* out,
                            int64_t p) noexcept nogil:
    """Each product of two entries goes to one side of the diagonal; a square counts half."""
    cdef int64_t a, b, first = table.bounds[row]
    cdef double scaled
    cdef double* line
    for a in range(first, table.bounds[row + 1]):
        scaled, line = weight * table.value[a], out + table.column[a] * p
        for b in range(first, a):
            line[table.column[b]] += scaled * table.value[b]
        line[table.column[a]] += 0.5 * scaled * table.value[a]


cdef inline int64_t block_end(const int64_t* unit, int64_t first, int64_t end) noexcept nogil:
    """Of the rows from ``first`` whose units lie within a block."""
    cdef int64_t last = min(first + BLOCK, end)
    while unit[last - 1] - unit[first] >= BLOCK:
        last = (first + last) // 2
    return last


def linear(x, const double[::1] beta, double[::1] out, int64_t begin):
    """``out = x[begin:begin + len(out)] @ beta``."""
    cdef Table shared = table_of(x.shared), own = table_of(x.own)
    cdef const int64_t[::1] unit = x.unit
    cdef const double* b = floats(beta, 0)
    cdef int64_t i, j, low, first, last, end = begin + out.shape[0]
    cdef double[BLOCK] of_unit
    with nogil:
        first = begin
        while first < end:
            low, last = unit[first], block_end(&unit[0], first, end)
            for j in range(unit[last - 1] - low + 1):
                of_unit[j] = dot(shared, low + j, b)
            for i in range(first, last):
                out[i - begin] = of_unit[unit[i] - low] + (short_dot(own, i, b) if own.size else 0)
            first = last


def gram(x, const double[::1] weight, const double[::1] vector, bint square, double[:, ::1] out,
         int64_t begin, int64_t end):
    """Add ``x' vector`` to the last row of ``out``, and if ``square`` to the others a matrix whose
    sum with its transpose is ``x' diag(weight) x``. None stands for ones."""
    cdef Table shared = table_of(x.shared), own = table_of(x.own)
    cdef const int64_t[::1] unit = x.unit
    cdef const double* weights = floats(weight, 0)
    cdef const double* vectors = floats(vector, 0)
    cdef int64_t i, j, e, low, n_units, first = begin, last, p = out.shape[1]
    cdef double w, v
    cdef double[BLOCK] unit_weight, unit_vector
    if p == 0:
        return
    cdef double* matrix = &out[0, 0]
    cdef double* sums = &out[out.shape[0] - 1, 0]
    with nogil:
        while first < end:
            low, last = unit[first], block_end(&unit[0], first, end)
            n_units = unit[last - 1] - low + 1
            for j in range(n_units):
                unit_weight[j] = unit_vector[j] = 0
            for i in range(first, last):
                v = vectors[i] if vectors else 1.0
                unit_vector[unit[i] - low] += v
                if own.size:
                    add_short_row(own, i, v, sums)
            for j in range(n_units):
                add_row(shared, low + j, unit_vector[j], sums)
            if square:
                for i in range(first, last):
                    w = weights[i] if weights else 1.0
                    unit_weight[unit[i] - low] += w
                    add_square(own, i, w, matrix, p)
                    for e in range(own.bounds[i], own.bounds[i + 1]):
                        add_row(shared, unit[i], w * own.value[e], matrix + own.column[e] * p)
                for j in range(n_units):
                    add_square(shared, low + j, unit_weight[j], matrix, p)
            first = last


def add(x, const int64_t[::1] target, const int64_t[::1] minus, const int64_t[::1] source,
        const double[::1] weight, double sign, double[:, ::1] out,
        int64_t low, int64_t high, int64_t begin, int64_t end):
    """Add items ``begin:end`` at ``target``, and take them off at ``minus``, in rows ``low:high``.

    Where ``out`` has one column more than ``x``, that first column sums the weights.
    """
    cdef Table shared = table_of(x.shared), own = table_of(x.own)
    cdef const int64_t[::1] unit = x.unit
    cdef const int64_t* sources = ints(source, 0)
    cdef const int64_t* minuses = ints(minus, 0)
    cdef const double* weights = floats(weight, 0)
    cdef int64_t width = out.shape[1], totals = width - x.shape[1]
    cdef int64_t i, side, row, place, ahead, held_place = -1, held_unit = -1
    cdef double w, held = 0
    if begin == end or low == high or width == 0:
        return
    cdef double* table = &out[0, 0]
    with nogil:
        for i in range(begin, end):
            ahead = target[i + AHEAD if i + AHEAD < end else i]
            if low <= ahead < high:
                RX_PREFETCH(table + ahead * width)
                RX_PREFETCH(table + ahead * width + (width > 8) * 8)
            row = sources[i] if sources else i
            for side in range(0 if minuses else 1, 2):
                place = target[i] if side else minuses[i]
                if place < 0:
                    continue
                w = (2 * side - 1) * sign * (weights[i] if weights else 1.0)
                # A unit's next row often starts where this one ends, so its entries wait for that.
                if place != held_place or unit[row] != held_unit:
                    if held != 0:
                        add_row(shared, held_unit, held, table + held_place * width + totals)
                    held_place, held_unit, held = place, unit[row], 0
                if low <= place < high:
                    held += w
                    add_row(own, row, w, table + place * width + totals)
                    if totals:
                        table[place * width] += w
        if held != 0:
            add_row(shared, held_unit, held, table + held_place * width + totals)


def pack(const int32_t[::1] column, int32_t first, const double[:] value, int64_t[::1] cursor,
         int32_t[::1] out_column, double[::1] out_value):
    """Give each row an entry at its ``cursor``, and move that on; without outputs, only
    move it. The entry is ``value`` (or 1) in column ``first + column`` (or ``first``), unless the
    value is 0 or ``column`` is negative."""
    cdef bint coded = column is not None, valued = value is not None, write = out_value is not None
    cdef int64_t i
    cdef int32_t c = 0
    cdef double v = 1
    with nogil:
        for i in range(cursor.shape[0]):
            if coded:
                c = column[i]
            if valued:
                v = value[i]
            if not write:
                cursor[i] += (c >= 0) & (v != 0)
            elif c >= 0 and v != 0:
                out_column[cursor[i]], out_value[cursor[i]] = first + c, v
                cursor[i] += 1
