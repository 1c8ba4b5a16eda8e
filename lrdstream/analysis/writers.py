"""A stream written to a file, in constant memory."""

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import BinaryIO

import numpy as np

from lrdstream.errors import InputError
from lrdstream.numerics import Ints
from lrdstream.traffic.plan import Plan

Chunks = Iterable[tuple[Ints, Ints]]  # packets and bytes in each slot


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write beside `path`, and take its place only when all went well."""
    real = Path(os.path.realpath(path))
    special = real.exists() and not real.is_file()  # a pipe or a device is written to, never replaced
    draft = real if special else real.with_name(f".{real.name}.{os.getpid()}.part")
    try:
        with draft.open("wb") as file:
            yield file
        draft.replace(real)
    except OSError as error:
        raise InputError(f"output = {path}: cannot be written ({error.strerror})") from None
    finally:
        if not special:
            with contextlib.suppress(OSError):
                draft.unlink()


def write_trace(target: str, plan: Plan, chunks: Chunks) -> None:
    """`target` is a path, whose ending picks the format, or - for standard output."""
    if target == "-":
        _write_lines(sys.stdout.buffer, plan, chunks)
        return
    writer = _WRITERS.get(Path(target).suffix.lower())
    if writer is None:
        raise InputError(
            f"output = {target}: must end in {', '.join(_WRITERS)} or .pcap, or be - for standard output"
        )
    with replacing(Path(target)) as file:
        writer(file, plan, chunks)


def _write_lines(file: BinaryIO, plan: Plan, chunks: Chunks) -> None:
    for packets, _ in chunks:
        file.write("".join(f"{count}\n" for count in packets.tolist()).encode())


def _write_csv(file: BinaryIO, plan: Plan, chunks: Chunks) -> None:
    file.write(b"time,packets,bytes\n")
    step = plan.settings.slot_ns
    places = max(-int(Decimal(step).scaleb(-9).normalize().as_tuple().exponent), 0)
    first = 0
    for packets, sizes in chunks:
        rows = enumerate(zip(packets.tolist(), sizes.tolist(), strict=True), first)
        file.write("".join(f"{slot * step / 1e9:.{places}f},{p},{b}\n" for slot, (p, b) in rows).encode())
        first += len(packets)


def _write_npy(file: BinaryIO, plan: Plan, chunks: Chunks) -> None:
    def write_header(length: int) -> None:
        # numpy pads the header so that a longer shape fits in the same space.
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<i8", "fortran_order": False, "shape": (length,)}
        )

    write_header(0)
    length = 0
    for packets, _ in chunks:
        file.write(packets.astype("<i8").tobytes())
        length += len(packets)
    file.seek(0)
    write_header(length)


_WRITERS = {".npy": _write_npy, ".csv": _write_csv, ".txt": _write_lines}
