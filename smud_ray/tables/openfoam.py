"""The tables of OpenFOAM's function objects: vectors in brackets, and probes named in comments."""

import re

_HEAD = re.compile(rb"((?:[ \t]*(?:#[^\n]*)?\n)*+)([^\n]*)")
_VECTOR = re.compile(r"[-+\d.eE]+\s.*\(\s*[-+\d.eE]+\s+[-+\d.eE]+[-+\d.eE\s]*\)")
_PARTS = {3: "x y z", 6: "xx xy xz yy yz zz", 9: "xx xy xz yx yy yz zx zy zz"}


def flattened(data: bytes) -> tuple[bytes, dict[str, int]]:
    r"""The text with a name for each number, line for line, and other names of its columns.

    Any other text is returned as it is.

    >>> flattened(b"# Probe 0 (1 0 0)\n# Time\n0.1 (1.5 0.2 0)\n")[0].split(b"\n")[1]
    b'# Time probe_0_x probe_0_y probe_0_z'
    """
    head = _HEAD.match(data)
    assert head
    comments, first = head[1].decode().split("\n")[:-1], head[2].decode().strip()
    timed = [i for i, line in enumerate(comments) if re.match(r"\s*#\s*Time(\s|$)", line)]
    probes = re.findall(r"(?m)^#\s*Probe\s+(\d+)\s+\(", head[1].decode())
    words = comments[timed[-1]].partition("Time")[2].split() if timed else []
    vectors = bool(_VECTOR.match(first)) and not re.search('[,;"]', first)
    if not first or not (vectors or (timed and not words) or (probes and words == probes)):
        return data, {}
    if re.search('[,;"|]', first) or not re.match(r"[-+.]?\d", first):
        return data, {}
    body, sizes = data[head.end(1) :].translate(bytes.maketrans(b"()\t", b"   ")), _sizes(first)[1:]
    if not timed:
        return head[1] + body, {}
    if len(probes) == len(sizes) and words in ([], probes):
        names = [f"probe_{number}" for number in probes]
    else:
        names = _names(" ".join(words))
    columns = _columns(names, sizes) if len(names) == len(sizes) else names
    if len(columns) != sum(sizes):
        columns = [f"column_{number + 2}" for number in range(sum(sizes))]
    comments[timed[-1]] = " ".join(["# Time", *columns])
    aliases = {word: i + 1 for i, word in enumerate(words)} if len(words) == len(columns) else {}
    return "\n".join([*comments, ""]).encode() + body, aliases if probes else {}


def _sizes(row: str) -> list[int]:
    """How many numbers each cell holds. A list of vectors counts as its vectors."""
    return [len(cell.split()) for cell in re.findall(r"(?<=\()[^()]+(?=\))|[^\s()]+", row)]


def _names(text: str) -> list[str]:
    """From `areaAverage(U)`, `forces(pressure viscous)` or `(total_x total_y total_z)`."""
    names: list[str] = []
    for stem, inner, plain in re.findall(r"([^\s()]*)\(([^()]*\s[^()]*)\)|(\S+)", text):
        names += [plain] if plain else [f"{stem}_{part}".lstrip("_") for part in inner.split()]
    return names


def _columns(names: list[str], sizes: list[int]) -> list[str]:
    columns = []
    for name, size in zip(names, sizes, strict=True):
        parts = _PARTS[size].split() if size in _PARTS else range(1, size + 1)
        columns += [name] if size == 1 else [f"{name}_{part}" for part in parts]
    return columns
