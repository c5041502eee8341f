"""A controller's parameters as bytes for a target. `tube/blob.h` describes the format, and reads it."""

import struct
import zlib

import numpy as np

from tubegen.arrays import Array

FORMAT = 1


def pack_blob(identity: str, numbers: Array) -> bytes:
    header = struct.pack("<4sI8sI", b"TUBE", FORMAT, bytes.fromhex(identity), len(numbers))
    with np.errstate(over="ignore"):  # a single-precision target refuses the infinity
        body = header + numbers.astype("<f8").tobytes() + numbers.astype("<f4").tobytes()
    return body + struct.pack("<I", zlib.crc32(body))
