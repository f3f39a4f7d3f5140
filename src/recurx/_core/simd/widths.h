/* Rows of a few columns are the common case, and a loop of known length is several times faster.
 * RX_BY_WIDTH(p, CALL) expands CALL(width) with a constant for each small width. */
#ifndef RX_WIDTHS_H
#define RX_WIDTHS_H

#define RX_BY_WIDTH(p, CALL)    \
    switch (p) {                \
        case 0: CALL(0); break; \
        case 1: CALL(1); break; \
        case 2: CALL(2); break; \
        case 3: CALL(3); break; \
        case 4: CALL(4); break; \
        case 5: CALL(5); break; \
        case 6: CALL(6); break; \
        default: CALL(p);       \
    }

/* The same up to 12, for the few loops that are worth the larger code. */
#define RX_BY_WIDTH_TO_12(p, CALL)       \
    switch (p) {                         \
        case 7: CALL(7); break;          \
        case 8: CALL(8); break;          \
        case 9: CALL(9); break;          \
        case 10: CALL(10); break;        \
        case 11: CALL(11); break;        \
        case 12: CALL(12); break;        \
        default: RX_BY_WIDTH(p, CALL)    \
    }

#endif
