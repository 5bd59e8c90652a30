"""Turns the simulator's power into CHIME's noisy 8-bit packets."""

from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Bytes, Floats
from rfireplay.kernels.bursts import hashed, scale_and_offset
from rfireplay.kernels.jit import kernel


class PacketArrays(NamedTuple):
    """Those of a `PackedBlock`."""

    data: Bytes
    scales: Floats
    offsets: Floats


@kernel
def digitise(
    power: Floats, gains: Floats, drift: Floats, quantiles: Floats, key: int, out: PacketArrays
) -> None:
    """Pack `power * gains[channel] * drift[sample]`, each sample times one of 65536 `quantiles`."""
    data, scales, offsets = out
    nt = data.shape[1]
    rows, columns = data.shape[0] // scales.shape[0], nt // scales.shape[1]
    values = np.empty((rows, nt), np.float32)
    lows, highs = np.empty(nt, np.float32), np.empty(nt, np.float32)
    for coarse in range(scales.shape[0]):
        for row in range(rows):
            channel = coarse * rows + row
            for quad in range(nt // 4):
                bits = hashed(key, channel * nt + quad)
                for k in range(4):
                    values[row, 4 * quad + k] = quantiles[(bits >> np.uint64(16 * k)) & np.uint64(0xFFFF)]
            for t in range(nt):
                value = values[row, t] * power[channel, t] * gains[channel] * drift[t]
                values[row, t] = value
                lows[t] = min(lows[t], value) if row else value
                highs[t] = max(highs[t], value) if row else value
        for packet in range(scales.shape[1]):
            first = packet * columns
            low, high = lows[first], highs[first]
            for t in range(first, first + columns):
                low, high = min(low, lows[t]), max(high, highs[t])
            scale, offset = scale_and_offset(low, high)
            scales[coarse, packet], offsets[coarse, packet] = scale, offset
            for t in range(first, first + columns):  # spread out, so that the last loop is a long one
                lows[t], highs[t] = offset, 1 / scale
        for row in range(rows):
            for t in range(nt):
                data[coarse * rows + row, t] = np.int32(
                    (values[row, t] - lows[t]) * highs[t] + np.float32(0.5)
                )
