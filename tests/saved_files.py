"""Looking into a saved result, and changing it, as docs/saving.md describes the format."""

import hashlib
import io
import json
import zipfile

import numpy as np


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def pack(path, parts, *, checksums=True, compression=zipfile.ZIP_STORED):
    """Write the members, by default with checksums that agree with them."""
    if checksums:
        names = sorted(parts.keys() - {"SHA256SUMS"})
        lines = (f"{hashlib.sha256(parts[name]).hexdigest()}  {name}\n" for name in names)
        parts = parts | {"SHA256SUMS": "".join(lines)}
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


def places(node):
    """Each container in some JSON, with each of its keys."""
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from places(node[key])


def contents(path):
    """A file's text, all of its numbers, and the lengths of its lists and arrays."""
    parts = members(path)
    text = parts["result.json"].decode()
    nodes = [node[key] for node, key in places(json.loads(text))]
    arrays = [np.load(io.BytesIO(parts[name])) for name in parts if name.endswith(".npy")]
    values = [[each for each in nodes if isinstance(each, int | float)], *map(np.ravel, arrays)]
    lengths = {len(each) for each in nodes if isinstance(each, list)}
    return text, np.concatenate(values), lengths.union(*(array.shape for array in arrays))
