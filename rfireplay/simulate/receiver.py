"""The simulated telescope: from a scene to the chunks of one beam.

    sample = gain(channel) * drift(time) * (1 + bursts + RFI) * noise

Power is in units of the system's, and the noise has mean 1. The samples are then packed into 8 bits.
"""

import functools
import math
from statistics import NormalDist

import numpy as np

from rfireplay.array_types import Floats
from rfireplay.bursts import PulseTrain
from rfireplay.formats import COARSE_CHANNELS, NT_CHUNK
from rfireplay.kernels.simulate import PacketArrays, digitise
from rfireplay.samples import PackedBlock
from rfireplay.simulate.interference import SOURCES, Canvas
from rfireplay.simulate.scene import PACKET, Scene

NODES = 256  # of the correlator; each serves every 256th coarse channel
DEAD_NODES = 0.03
DROPPED_PACKETS = 0.001


class Receiver:
    """Makes any chunk of a beam, in any order, always with the same bytes."""

    def __init__(self, scene: Scene, beam: int) -> None:
        self._scene = scene
        self._beam = beam
        self._gains = _gains(scene, beam)
        self._coupling = scene.rng("coupling", beam).uniform(0.9, 1.1)
        bursts = [*scene.bursts, *scene.pulsar_pulses()]
        self._train = PulseTrain([burst for burst in bursts if burst.beam in (None, beam)], scene.axes)
        self._power = np.empty((scene.channels, NT_CHUNK), np.float32)

    def chunk(self, index: int) -> PackedBlock:
        scene = self._scene
        start = index * NT_CHUNK
        power = self._power
        power.fill(1 / scene.noise)  # pulses come in units of the noise
        for pulse in self._train.between(start, start + NT_CHUNK):
            pulse.add_to(power, start)
        power *= np.float32(scene.noise)
        canvas = Canvas(scene, index, power, self._gains, self._coupling)
        for name in scene.ingredients:
            if draw := SOURCES.get(name):
                draw(canvas)

        drift = np.ones(NT_CHUNK, np.float32)
        if "bandpass" in scene.ingredients:
            drift[:] = 1 + 0.005 * np.sin(canvas.times_s / 7 + self._beam)
        key = int(scene.rng("noise", self._beam, index).integers(2**63))
        data = np.empty(power.shape, np.uint8)
        scales, offsets = np.empty((2, COARSE_CHANNELS, NT_CHUNK // PACKET), np.float32)
        quantiles = _noise_quantiles(scene.noise)
        digitise(power, self._gains, drift, quantiles, key, PacketArrays(data, scales, offsets))
        block = PackedBlock(start, data, scales, offsets)
        if "missing" in scene.ingredients:
            self._lose_packets(block, index)
        return block

    def _lose_packets(self, block: PackedBlock, index: int) -> None:
        lost = self._scene.rng("packets", self._beam, index).random(block.scales.shape) < DROPPED_PACKETS
        lost[np.resize(self._scene.rng("nodes").random(NODES) < DEAD_NODES, COARSE_CHANNELS)] = True
        coarse, packet = np.nonzero(lost)
        block.data.reshape(COARSE_CHANNELS, block.nupfreq, -1, PACKET)[coarse, :, packet] = 0
        block.scales[lost] = block.offsets[lost] = 0


def _gains(scene: Scene, beam: int) -> Floats:
    mhz = scene.axes.centres_mhz()
    gains = np.full(scene.channels, 100.0)
    if "bandpass" in scene.ingredients:
        gains *= 1.05 - 0.55 * ((mhz - 590) / 210) ** 4
        gains *= np.repeat(scene.rng("gains", beam).lognormal(0, 0.08, COARSE_CHANNELS), scene.nupfreq)
    if "ripple" in scene.ingredients:
        gains *= 1 + 0.1 * np.sin(math.tau * mhz / 30 + scene.rng("ripple").uniform(0, math.tau))
        if scene.nupfreq == 16:
            gains *= 1 + 0.3 * np.cos(math.tau * (np.arange(scene.channels) + 0.5) / 16)
    return gains.astype(np.float32)


@functools.cache
def _noise_quantiles(noise: float) -> Floats:
    """Of chi-squared noise with mean 1 and this standard deviation (Wilson and Hilferty's formula)."""
    normal = np.fromiter(map(NormalDist().inv_cdf, ((np.arange(2**16) + 0.5) / 2**16).tolist()), float)
    return ((1 - noise**2 / 9 + normal * noise / 3) ** 3).astype(np.float32)
