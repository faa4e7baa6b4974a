"""Verify a sealed archive by steps 1-6 of docs/archive-format.md, but for policies, key changes and the heartbeat.

Usage: verify.py DIR PUBLIC_KEY_PEM
"""

import base64
import json
import re
import sys
from hashlib import sha256
from pathlib import Path
from typing import Any

import zstandard
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import load_pem_public_key

Anchor = dict[str, Any]
ZEROS = "0" * 64


def require(condition: object, reason: str) -> None:
    if not condition:
        raise ValueError(reason)


def files_in(folder: Path) -> list[Path]:
    """The anchors or segments in a folder."""
    others = (".tmp", ".aside", ".summary", "heartbeat")
    return sorted(path for path in folder.iterdir() if not path.name.endswith(others))


def read_anchor(path: Path, data: bytes) -> Anchor:
    signed, _, tail = data.rpartition(b',"signature":"')
    require(signed and re.fullmatch(rb'[0-9a-f]{128}"}\n', tail), f"{path}: does not end in a signature")
    anchor: Anchor = json.loads(data)
    key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(anchor["key"]))
    try:
        key.verify(bytes.fromhex(tail[:128].decode()), signed)
    except InvalidSignature:
        raise ValueError(f"{path}: wrong signature") from None
    return anchor


def read_anchors(folder: Path, trusted: Ed25519PublicKey) -> list[Anchor]:
    """Steps 1 and 2."""
    anchors: list[Anchor] = []
    previous = ZEROS
    for number, path in enumerate(files_in(folder), start=1):
        data = path.read_bytes()
        anchor = read_anchor(path, data)
        anchors.append(anchor)
        require(anchor["version"] == 1, f"{path}: unknown version")
        require(re.fullmatch("[0-9a-f]{32}", anchor["chain"]), f"{path}: malformed chain")
        require(anchor["chain"] == anchors[0]["chain"], f"{path}: belongs to another chain")
        require(anchor["number"] == number, f"{path}: expected anchor {number}")
        require(anchor["type"] in ("head", "close", "purge"), f"{path}: unknown type")
        require(path.name == f"{number:012}-{anchor['type']}.json", f"{path}: name does not match its content")
        require(anchor["previous"] == previous, f"{path}: does not follow the anchor before it")
        previous = sha256(data).hexdigest()
    require(anchors, "there are no anchors")
    require(anchors[-1]["key"] == trusted.public_bytes_raw().hex(), "the newest anchor's key is not trusted")
    return anchors


def list_segments(folder: Path) -> dict[int, list[Path]]:
    """Map each segment's first seq, in order, to its one or two forms."""
    segments: dict[int, list[Path]] = {}
    for path in files_in(folder):
        require(re.fullmatch(r"[0-9]{20}\.ndjson(\.zst)?", path.name), f"{path}: not a segment's name")
        segments.setdefault(int(path.name[:20]), []).append(path)
    return segments


def read_segment(path: Path) -> bytes:
    if path.suffix != ".zst":
        return path.read_bytes()
    decoder = zstandard.ZstdDecompressor().decompressobj()
    data = decoder.decompress(path.read_bytes())
    require(decoder.eof and not decoder.unused_data, f"{path}: not exactly one zstd frame")
    return data


def check_record(path: Path, line: bytes, seq: int, previous: str) -> str:
    """Return the record's hash."""
    body, _, tail = line.rpartition(b',"hash":"')
    digest = sha256(bytes.fromhex(previous) + body).hexdigest()
    require(tail == digest.encode() + b'"}}', f"{path}: wrong hash at seq {seq}")
    require(json.loads(line)["_seal"]["seq"] == seq, f"{path}: expected seq {seq}")
    return digest


def read_hashes(segments: dict[int, list[Path]], ends: dict[int, int], seq: int, digest: str) -> dict[int, str]:
    """Steps 4 and 6. An unfinished last line is no record, so step 5 fails if an anchor speaks for it."""
    hashes: dict[int, str] = {}
    for first, (path, *other_forms) in segments.items():
        require(first == seq + 1, f"{path}: expected a segment that starts at seq {seq + 1}")
        data = read_segment(path)
        require(all(read_segment(other) == data for other in other_forms), f"{path}: its two forms differ")
        *lines, unfinished = data.split(b"\n")
        require(not unfinished or first == max(segments), f"{path}: its last line is unfinished")
        for line in lines:
            seq += 1
            hashes[seq] = digest = check_record(path, line, seq, digest)
        require(seq <= ends.get(first, seq), f"{path}: it goes past where it was closed")
    return hashes


def merkle_root(leaves: list[str]) -> bytes:
    if len(leaves) == 1:
        return sha256(b"\0" + bytes.fromhex(leaves[0])).digest()
    middle = 1 << (len(leaves) - 1).bit_length() - 1
    return sha256(b"\1" + merkle_root(leaves[:middle]) + merkle_root(leaves[middle:])).digest()


def check_trees(folder: Path, hashes: dict[int, str], anchors: list[Anchor]) -> None:
    """The checkpoints and summaries of step 5, as far as their records have not been purged."""
    for anchor in anchors:
        if note := anchor.get("checkpoints", {}).get(folder.name):
            origin, size, root = note.split("\n")[:3]
            first = int(origin.split("/")[-1])
            if first in hashes:
                leaves = [hashes[seq] for seq in range(first, first + int(size))]
                require(merkle_root(leaves) == base64.b64decode(root), f"{folder}: wrong root for {size} records")
        for index in anchor.get("indexes", []):
            if index["channel"] == folder.name and "summary" in index and index["first"] in hashes:
                path = folder / f"{index['first']:020}.summary"
                require(sha256(path.read_bytes()).hexdigest() == index["summary"], f"{path}: wrong hash")


def check_channel(folder: Path, anchors: list[Anchor]) -> dict[str, int] | None:
    """Steps 3 to 6. Return the counts, or None for a channel with neither records nor purges."""
    name = folder.name
    segments = list_segments(folder) if folder.is_dir() else {}
    purges = [anchor["segment"] for anchor in anchors if anchor["type"] == "purge" and anchor["channel"] == name]
    gone = [purge for purge in purges if not segments or purge["last"] < min(segments)]
    start, digest = (gone[-1]["last"], gone[-1]["hash"]) if gone else (0, ZEROS)
    closed = [anchor["segment"] for anchor in anchors if "segment" in anchor and anchor["channel"] == name]
    hashes = read_hashes(segments, {segment["first"]: segment["last"] for segment in closed}, start, digest)
    heads = [anchor for anchor in anchors if anchor["channel"] == name]
    heads += [anchor["others"][name] for anchor in anchors if name in anchor.get("others", {})]
    for head in heads:
        seq = head["seq"]
        require(seq <= start or hashes.get(seq) == head["hash"], f"{name}: signed record {seq} is missing or changed")
    check_trees(folder, hashes, anchors)
    signed = max([start, *(head["seq"] for head in heads)])
    return {"records": len(hashes), "unsigned": start + len(hashes) - signed} if hashes or purges else None


def verify(root: Path, key_file: Path) -> dict[str, dict[str, int]]:
    trusted = load_pem_public_key(key_file.read_bytes())
    if not isinstance(trusted, Ed25519PublicKey):
        raise TypeError(f"{key_file}: not an Ed25519 public key")
    anchors = read_anchors(root / "anchors", trusted)
    folders = {path.name for path in root.iterdir() if path.is_dir() and path.name != "anchors"}
    names = folders.union(*([anchor["channel"], *anchor.get("others", {})] for anchor in anchors))
    return {name: counts for name in sorted(names) if (counts := check_channel(root / name, anchors))}


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: verify.py DIR PUBLIC_KEY_PEM")
    try:
        print(json.dumps(verify(Path(sys.argv[1]), Path(sys.argv[2]))))
    except (OSError, ValueError, KeyError, TypeError, RecursionError, zstandard.ZstdError) as error:
        sys.exit(f"{type(error).__name__}: {error}")
