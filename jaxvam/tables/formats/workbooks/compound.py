"""The container of an xls file, [MS-CFB]: streams stored as chains of sectors."""

import struct
from collections.abc import Sequence

LAST_SECTOR = 0xFFFFFFFA  # higher numbers end a chain
MINI_SECTOR, MINI_LIMIT, ENTRY = 64, 4096, 128


def read_stream(raw: bytes, names: Sequence[str]) -> bytes | None:
    """The first stream that there is of these lower-case names."""
    size = 1 << struct.unpack_from("<H", raw, 30)[0]
    directory_start, _, _, mini_start, _, more, n_more = struct.unpack_from("<7I", raw, 48)
    body, listed = raw[size:], _numbers(raw[76:512])
    for _ in range(min(n_more, len(body) // size)):
        if more <= LAST_SECTOR:
            *further, more = _numbers(body[more * size : (more + 1) * size])
            listed += further
    following = _numbers(b"".join(body[n * size : (n + 1) * size] for n in listed))
    directory = _chain(body, size, following, directory_start)
    if not directory:
        raise EOFError("its directory is missing")
    entries = [directory[at : at + ENTRY] for at in range(0, len(directory), ENTRY)]
    titles = [each[:64].decode("utf-16-le", "replace").split("\0")[0].lower() for each in entries]
    entry = next((entries[titles.index(name)] for name in names if name in titles), None)
    if entry is None:
        return None
    start, length = struct.unpack_from("<II", entry, 116)
    if length < MINI_LIMIT:  # small streams lie within the root's
        root = _chain(body, size, following, struct.unpack_from("<I", entries[0], 116)[0])
        following = _numbers(_chain(body, size, following, mini_start))
        body, size = root, MINI_SECTOR
    return _chain(body, size, following, start)[:length]


def _numbers(content: bytes) -> list[int]:
    return list(struct.unpack_from(f"<{len(content) // 4}I", content))


def _chain(body: bytes, size: int, following: list[int], sector: int) -> bytes:
    parts: list[bytes] = []
    while sector < len(following) > len(parts):
        parts.append(body[sector * size : (sector + 1) * size])
        sector = following[sector]
    return b"".join(parts)
