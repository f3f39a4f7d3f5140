"""The joint dynamic model, one subject and one instant at a time."""

import numpy as np
import pandas as pd


def expand(tables, age="same_type", absorbing=4):
    """A row for each stretch between a subject's records, with what happens at its stop."""
    subjects, events, changes = (tables[name] for name in ("subjects", "events", "changes"))
    types = sorted(set(events["type"]))
    own_events, own_changes = ({i: g.to_dict("records") for i, g in t.groupby("id")}
                               for t in (events, changes))  # fmt: skip
    rows = []
    for state in subjects.to_dict("records"):
        hits, moves = own_events.get(state["id"], []), own_changes.get(state["id"], [])
        start = state.get("entry", 0.0)
        counts, origin = dict.fromkeys(types, 0), dict.fromkeys(types, start)
        for stop in sorted({record["time"] for record in hits + moves} | {state["exit"]}):
            following = dict(state)
            for move in moves:
                if move["time"] == stop:
                    following |= {k: v for k, v in move.items() if k != "time" and pd.notna(v)}
            now = [hit["type"] for hit in hits if hit["time"] == stop]
            moved = any(following.get(name) != state.get(name) for name in ("w", "v"))
            row = state | {"start": start, "stop": stop}
            row |= {"next_w": following.get("w"), "next_v": following.get("v")}
            for q in types:
                row[f"origin{q}"] = 0.0 if age == "calendar" else origin[q]
                row[f"n{q}"], row[f"d{q}"] = counts[q], now.count(q)
                counts[q] += now.count(q)
                causes = {"same_type": q in now, "any_type": now, "any_change": now or moved}
                origin[q] = stop if causes.get(age) else origin[q]
            rows.append(row)
            state, start = following, stop
            if state.get("v") == absorbing:
                break
    return pd.DataFrame(rows)


def columns(rows, names, kind=None, g=np.log1p):
    """The covariates that the terms of a part stand for, in the rows of one event type."""
    values = {}
    for name in names:
        stem, *labels = name.replace("]", "").split("[")
        if stem == "count":
            value = g(rows[f"n{labels.pop(0)}"])
        elif labels and labels[0].startswith("T."):
            value = rows[stem] == int(labels.pop(0)[2:])
        else:
            value = rows[stem]
        values[name] = value * float(not labels or int(labels[0]) == kind)
    return pd.DataFrame(values)


def by_type(rows, names, types, g=np.log1p):
    """The rows of a stratified Cox fit on the age scale, and their covariates."""
    parts = [
        rows.assign(
            kind=q,
            young=rows["start"] - rows[f"origin{q}"],
            old=rows["stop"] - rows[f"origin{q}"],
            d=rows[f"d{q}"],
        )
        for q in types
    ]
    z = pd.concat([columns(rows, names, q, g) for q in types], ignore_index=True)
    return pd.concat(parts, ignore_index=True), z.to_numpy()


def risk_set_terms(rows, z, beta, weight=1.0):
    """The score, the information, and by (type, age) the jump of Lambda0, S0 and S1/S0."""
    risk = weight * np.exp(z @ beta)
    kind, young, old, d = (rows[name].to_numpy() for name in ("kind", "young", "old", "d"))
    score, information, cells = d @ z, 0.0, {}
    for (q, age), count in rows[d > 0].groupby(["kind", "old"])["d"].sum().items():
        at_risk = np.flatnonzero((kind == q) & (young < age) & (age <= old))
        own, total = z[at_risk], risk[at_risk].sum()
        mean = risk[at_risk] @ own / total
        score = score - count * mean
        information += count * ((own.T * risk[at_risk]) @ own / total - np.outer(mean, mean))
        cells[q, age] = count / total, total, mean
    return score, information, cells


def simulate_path(law, offset, marker, health, until, uniform):
    """Section 7.1 for one subject under same-type ages: (time, process, marker, health) a step."""
    n_types, time, steps = len(law.shape), 0.0, []
    counts, age = np.zeros(n_types), np.zeros(n_types)
    while not law.absorbing[health]:
        predictor = offset + law.count_effect[:, :, 0] @ np.log1p(counts)
        risk = np.exp(predictor + law.marker_effect[:, marker] + law.health_effect[:, health])
        draws = -np.log(1 - np.array([uniform() for _ in risk])) / risk
        residual = ((law.rate * age) ** law.shape + draws[:-2]) ** (1 / law.shape) / law.rate - age
        for q in np.flatnonzero(np.diff(law.bounds)):
            x, y = (each[law.bounds[q] : law.bounds[q + 1]] for each in (law.knots, law.hazards))
            target = np.interp(age[q], x, y) + law.rate[q] * max(age[q] - x[-1], 0) + draws[q]
            residual[q] = np.interp(target, y, x) + max(target - y[-1], 0) / law.rate[q] - age[q]
        rates = law.marker_rates[marker], law.health_rates[health]
        waits = np.append(residual, draws[-2:] / [rates[0].sum(), rates[1].sum()])
        winner = waits.argmin()
        time, age = time + waits[winner], age + waits[winner]
        if time > until:
            break
        if winner < n_types:
            counts[winner], age[winner] = counts[winner] + 1, 0.0
        else:
            own = rates[winner - n_types]
            state = own.cumsum().searchsorted(uniform() * own.sum(), "right")
            marker, health = (state, health) if winner == n_types else (marker, state)
        steps.append((time, winner, marker, health))
    return steps
