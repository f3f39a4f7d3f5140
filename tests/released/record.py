"""Record a release beside the earlier ones. With that release installed, from tests/:

    python -m released.record COMMIT

This writes COMMIT.json from calls.py, and test_released.py replays every such file.
"""

import json
import sys
from pathlib import Path

from released.calls import CALLS
from released.snapshot import random_streams, snapshot


def _shared(description, signatures):
    """The description with each signature replaced by its place in a list, as most recur."""
    match description:
        case ["function", signature]:
            return ["function", signatures.setdefault(signature, len(signatures))]
        case list():
            return [_shared(item, signatures) for item in description]
        case dict():
            return {key: _shared(item, signatures) for key, item in description.items()}
    return description


def _expanded(description, signatures):
    match description:
        case ["function", int(place)]:
            return ["function", signatures[place]]
        case list():
            return [_expanded(item, signatures) for item in description]
        case dict():
            return {key: _expanded(item, signatures) for key, item in description.items()}
    return description


def read(path):
    """NumPy's streams at the time, and the call and the descriptions of each case."""
    head, *cases = json.loads(path.read_text())
    cases = _expanded(cases, head["signatures"])
    return head["streams"], {name: (call, found) for name, call, found in cases}


def write(path):
    signatures, cases = {}, []
    for name, (call, follow_ups) in CALLS.items():
        found = snapshot(call, follow_ups)
        for key, description in found.items():
            raised = isinstance(description, list) and description[0] == "raises"
            if raised != name.startswith("refuses"):
                sys.exit(f"{name}: {key} gave {description}")
        cases.append([name, call, _shared(found, signatures)])
    head = {"streams": random_streams(), "signatures": list(signatures)}
    lines = [json.dumps(line, separators=(",", ":")) for line in [head, *cases]]
    with path.open("x") as file:  # a record is never rewritten
        file.write("[\n" + ",\n".join(lines) + "\n]\n")


if __name__ == "__main__":
    (commit,) = sys.argv[1:]
    write(Path(__file__).with_name(f"{commit}.json"))
