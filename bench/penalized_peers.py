"""Which peer is fastest on a lasso path? CPU time on one thread, at a size that all can take.

    PEER_PYTHON=peers/bin/python python bench/penalized_peers.py [--quick]

`penalized.py` says how to install the peers, and sets the fastest beside recurx at the full size.
"""

from _harness import Row, main
from _lasso_peers import PEERS
from penalized import by_peer, by_recurx, cohort, penalties_for, violation


def rows(quick):
    n, p = (2_000, 100) if quick else (20_000, 500)
    tables, case = cohort(n, p, False), f"first events, {n:,} subjects by {p:,} codes"
    penalties, found = penalties_for(tables), []
    for name in ["recurx", *PEERS]:
        took = by_peer(name, tables, penalties) if name in PEERS else by_recurx(tables, penalties)
        missed = violation(tables, penalties, took.result)
        detail = f"{len(took.result)} penalties, optimality missed by {missed:.1e}"
        found.append(Row(case, name, took.seconds, detail, unit=" s"))
    return found


if __name__ == "__main__":
    main("Peers on a lasso path", rows)
