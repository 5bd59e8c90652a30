"""What filterbank and PSRFITS have in common: one spectrum after another, with no mark on bad ones.

`SpectraFile` finds the padding and the dead channels itself. `channel_grid` puts the channels that a header
lists on an even grid, and `kind_of_ifs` tells what four unnamed polarisation products are.
"""

from abc import abstractmethod
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Floats
from rfireplay.formats.base import FREQUENCY_LIMITS_MHZ, Header, InputFile, check_channels, require
from rfireplay.samples import Axes, FloatBlock
from rfireplay.times import unix_ns_of_mjd

BIT_DEPTHS = (1, 2, 4, 8, 16, 32)
MAX_POLARISATIONS = 4
FINGERPRINT_BYTES = 4096
# Dead channels are judged in fixed tiles of a file, so that the verdict does not depend on who asks.
TILE = 512
_BITS_BEYOND_CHANCE = 64  # so many bits of noise do not repeat
# A channel that changes at fewer of its samples has no noise to speak of, and each flicker is a false event.
_FEWEST_CHANGES = 0.2
_TURNED_AT_ONCE = 32
_DM_LIMITS = (1e-3, 1e5)  # pc cm^-3: far beyond any known source, on both sides
# Of a channel's width. Frequencies in single precision wobble by less, and a smaller shift changes no S/N.
ON_GRID = 1 / 8
_SAMPLES = 2**21  # of each IF. They measure a skewness to 0.002
_SIGNIFICANT = 6.0  # standard errors

Raw = NDArray[np.number]
ByteOrder = Literal["little", "big"]
IfKind = Literal["stokes", "coherence"]


class SpectraFile(InputFile):
    """A subclass sets `bits`, `header`, and `rows`, which is the row of each stored channel."""

    bits: int
    rows: NDArray[np.int64]

    @abstractmethod
    def raw(self, file: Any, start: int, stop: int) -> Raw:
        """The stored numbers (time, polarisation, channel), from what `opened` gave."""

    def opened(self, start: int, stop: int) -> AbstractContextManager[Any]:
        """Whatever `raw` needs to read among spectra `start` to `stop`."""
        return Path(self.path).open("rb", buffering=0)

    def summed(self) -> int:
        """How many of the first polarisations add up to total intensity."""
        return 1 if self.stokes and self.header.unnamed_ifs else 2

    def first_spectra(self, count: int) -> Raw:
        """At most `count` spectra as they are stored, with all their polarisations."""
        count = min(count, self.header.spans[0].nt)
        with self.opened(0, count) as file:
            return self.raw(file, 0, count)

    def calibrated(self, file: Any, start: int, raw: Raw) -> tuple[Floats, Floats]:
        """Total intensity from (polarisation, channel, time), and weights that broadcast against it."""
        return raw.sum(axis=0, dtype=np.float32), np.ones(1, np.float32)

    @classmethod
    def longest_gap_s(cls, header: Header) -> float:
        """Room for two lost files of an observation. Nothing else tells two observations apart."""
        return 2.5 * max(header.stop_s - header.start_s, header.claimed_nt * header.axes.dt_s)

    def read(self, start: int, stop: int) -> FloatBlock:
        intensity = np.zeros((self.header.axes.nfreq, stop - start), np.float32)
        weights = np.zeros_like(intensity)
        total = sum(span.nt for span in self.header.spans)
        edges = range(0, max(total - TILE, 0) + 1, TILE)
        firsts = edges[min(start // TILE, len(edges) - 1) : (stop - 1) // TILE + 1]
        # The file's last tile takes in the remainder.
        tiles = [(first, total if first == edges[-1] else first + TILE) for first in firsts]
        with self.opened(tiles[0][0], tiles[-1][1]) as file, np.errstate(all="ignore"):
            for first, last in tiles:
                values, weight = self._tile(file, first, last)
                low = max(start, first)
                high = min(stop, first + values.shape[1])
                place = np.s_[self.rows, low - start : high - start]
                wanted = np.s_[:, low - first : high - first]
                intensity[place] = values[wanted]
                weights[place] = weight[wanted]
        return FloatBlock(start, intensity, weights)

    def _tile(self, file: Any, start: int, stop: int) -> tuple[Floats, Floats]:
        """Intensity and weights by stored channel, both 0 where a sample is missing."""
        spectra = self.raw(file, start, stop)[:, : self.summed()]
        real = ~_padding(spectra, self.bits)
        raw = transposed(spectra)
        values, weights = self.calibrated(file, start, raw)
        weights = np.where(np.isfinite(weights) & (weights > 0), weights, np.float32(0))
        alive = _alive(raw if real.all() else raw[..., real], self.bits)
        present = np.isfinite(values) & real & alive[:, None]
        weights = weights * present
        values[weights == 0] = 0
        return values, weights


def transposed(values: Raw) -> Raw:
    """A copy with the first axis last. Turning a few rows at a time keeps them in the cache."""
    turned = np.empty((*values.shape[1:], len(values)), values.dtype.newbyteorder("="))
    for first in range(0, len(values), _TURNED_AT_ONCE):
        some = slice(first, first + _TURNED_AT_ONCE)
        turned[..., some] = np.moveaxis(values[some], 0, -1)
    return turned


def _padding(spectra: Raw, bits: int) -> NDArray[np.bool_]:
    """Which spectra are all zero, or equal to a neighbour."""
    padding = np.zeros(len(spectra), np.bool_)
    if spectra[0].size * bits >= _BITS_BEYOND_CHANCE:
        repeats = (spectra[1:] == spectra[:-1]).all(axis=(1, 2))
        padding |= (spectra == 0).all(axis=(1, 2))
        padding[1:] |= repeats
        padding[:-1] |= repeats
    return padding


def _alive(raw: Raw, bits: int) -> NDArray[np.bool_]:
    """Which channels hold noise."""
    nt = raw.shape[2]
    if nt * bits < _BITS_BEYOND_CHANCE:
        return np.ones(raw.shape[1], np.bool_)
    changes = (raw[..., 1:] != raw[..., :-1]).any(axis=0)
    return changes.sum(axis=1, dtype=np.uint16) > _FEWEST_CHANGES * nt


def check_spectrum(nchan: int, npol: int, bits: int) -> None:
    check_channels(nchan)
    require(0 < npol <= MAX_POLARISATIONS, f"it claims {npol} polarisations")
    require(bits in BIT_DEPTHS, f"it claims {bits} bits a sample, not one of {BIT_DEPTHS}")


def unpack_numbers(data: bytes, bits: int, kind: str, order: ByteOrder) -> Raw:
    """`kind` is "u", "i" or "f". In little order, the first sample of a byte is in its low bits."""
    if bits >= 8:
        return np.frombuffer(data, f"{'<' if order == 'little' else '>'}{kind}{bits // 8}")
    shifts = np.arange(0, 8, bits)[:: 1 if order == "little" else -1]
    table = (np.arange(256)[:, None] >> shifts) % 2**bits
    if kind == "i" and bits > 1:
        table -= (table >> (bits - 1)) << bits
    return table.astype(np.int8).take(np.frombuffer(data, np.uint8), axis=0).ravel()


def wraps_less(values: Raw, kind: str) -> bool:
    """Whether whole numbers are plainly of `kind`, "i" or "u": with the wrong sign they wrap around."""
    size = values.dtype.itemsize
    native = values.astype(f"{values.dtype.kind}{size}")
    spread = {each: native.view(f"{each}{size}").std() for each in "iu"}
    return bool(2 * spread[kind] < max(spread.values()))


def header_dm(value: float) -> float:
    """Writers with no DM to give leave 0, a negative number or rubbish."""
    return float(value) if _DM_LIMITS[0] < value < _DM_LIMITS[1] else 0.0


def start_ns(mjd: float, seconds: float = 0.0) -> int | None:
    """The Unix time of a start, or None where the writer left it at 0."""
    require(0 <= mjd < 1e6 and abs(seconds) < 1e9, f"it claims to start at MJD {mjd:g} + {seconds:g} s")
    return unix_ns_of_mjd(mjd, seconds) if mjd else None


class ChannelGrid(NamedTuple):
    axes: Axes
    rows: NDArray[np.int64]  # of each stored channel. Rows that no channel fills stay masked
    moves: tuple[str, ...]  # a note, if channels had to be moved

    @property
    def notes(self) -> tuple[str, ...]:
        repeats = len(self.rows) - len(np.unique(self.rows))
        note = f"{repeats} of its channels repeat the frequency of a later one, and are not read"
        return (*self.moves, note) if repeats else self.moves


def channel_grid(centres_mhz: NDArray[np.float64], dt_s: float, width: float = 0.0) -> ChannelGrid:
    """The grid of channels in any order. Bands that were spliced off one grid move to the nearest rows.

    `width` is that of a channel in MHz, if it is known.
    """
    finite = np.all(np.abs(centres_mhz) < 10 * FREQUENCY_LIMITS_MHZ[1])
    enough = len(centres_mhz) > 1 or 0 < width < np.inf
    require(enough and finite, "its frequencies are too few or not finite")
    width = width or _channel_width(centres_mhz)
    check_channels(round(np.ptp(centres_mhz) / width) + 1)
    rising = np.sort(centres_mhz)
    places = np.concatenate([[0], np.rint(np.diff(rising) / width).cumsum()])
    exact = float(np.diff(rising).sum() / places[-1]) if places[-1] else width
    errors = np.abs(rising - rising[0] - exact * places)
    if errors.max() < ON_GRID * width and abs(exact - width) * len(rising) < ON_GRID * width:
        width = exact
        top = rising[-1]
        bottom = rising[0]
    else:
        top = _best_origin(centres_mhz, width)
        bottom = top - width * round((top - rising[0]) / width)
    rows = np.rint((top - centres_mhz) / width).astype(np.int64)
    axes = Axes(int(rows.max()) + 1, float(bottom - width / 2), float(top + width / 2), dt_s)
    return ChannelGrid(axes, rows, _shift_note(np.abs(top - rows * width - centres_mhz).max(), width))


def _best_origin(frequencies: NDArray[np.float64], width: float) -> float:
    """The top of a grid of step `width` that no frequency is further from than it must be."""
    top = frequencies.max()
    fractions = np.sort((top - frequencies) / width % 1)
    spaces = np.diff(fractions, append=fractions[0] + 1)
    # Opposite the middle of the widest space between the fractions, taken round a circle.
    middle = fractions[spaces.argmax()] + spaces.max() / 2 + 0.5
    return float(top - (middle - round(middle)) * width)


def _shift_note(shift_mhz: float, width: float) -> tuple[str, ...]:
    if shift_mhz < ON_GRID * width:
        return ()
    moved = f"{shift_mhz:.3g} MHz ({shift_mhz / width:.2f} of a channel)"
    return (f"its subbands are not on one grid of channels, so they are moved by up to {moved}",)


def _channel_width(centres_mhz: NDArray[np.float64]) -> float:
    """The smallest step that neighbours share. A step at a splice may be smaller, but stands alone."""
    # Bands that overlap show their step only as they are stored, and shuffled channels only when sorted.
    for ordered in (centres_mhz, np.sort(centres_mhz)):
        steps = np.abs(np.diff(ordered))
        alike = np.abs(np.diff(steps)) < ON_GRID * steps[1:]
        shared = steps[np.append(alike, False) | np.insert(alike, 0, False)]
        if 2 * len(shared) >= len(steps):
            return float(shared[shared < (1 + 2 * ON_GRID) * shared.min()].mean())
    require(steps.min() > 0, "its frequencies repeat")
    in_steps = steps / steps.min()
    require(np.abs(in_steps - np.rint(in_steps)).max() < ON_GRID, "its frequencies are unevenly spaced")
    return float(steps.min())


@np.errstate(all="ignore")
def kind_of_ifs(source: SpectraFile) -> IfKind | None:
    """What the four IFs of a filterbank hold, from its first spectra, or None if those do not tell.

    They are the Stokes parameters I, Q, U and V, or the coherence products AA, BB, Re AB and Im AB. The first
    is a power in both cases, and the last two never are. So the question is whether the second is a power.
    """
    spectra = source.first_spectra(min(max(_SAMPLES // len(source.rows), 32), 8 * TILE)).astype(np.float32)
    spectra = spectra[spectra.any(axis=(1, 2))]
    if len(spectra) < 8:
        return None
    live = np.isfinite(spectra).all(axis=(0, 1)) & (spectra[:, 0].std(axis=0) > 0)
    if not live.any():
        return None
    if not (spectra[:, 1, live].std(axis=0) > 0).any():
        return "stokes"  # the second holds nothing to add
    spectra = spectra[..., live & (spectra[:, 1].std(axis=0) > 0)].astype(np.float64)
    return _by_level(spectra) or _by_skewness(spectra)


def _by_level(spectra: np.ndarray) -> IfKind | None:
    """A power stands far above the cross terms, by as many times its own noise as the other power does."""
    means = spectra.mean(axis=0)
    steps = np.diff(spectra, axis=0)  # free of drifts in gain
    noise = np.sqrt((steps**2).mean(axis=0) / 2)
    zero = np.median(means[2:])
    first, second = (means[:2] - zero) / noise[:2]
    if np.median(np.abs(first)) < 1:
        return None  # each IF was scaled to one level
    ratio = abs(np.median(second / first))  # 1 for two powers, and Q / I for Stokes
    if abs(zero) > np.median(noise[2:]):
        # The cross terms were given an offset to fit unsigned numbers. Q would have it too.
        if np.median(np.abs(second)) < 0.25:
            return "stokes"
        return "coherence" if ratio > 0.2 else None  # a small Q, or a power that happens to lie near it
    # Unequal gains make Q / I large, but then Q also shares I's noise, which two powers do not.
    shared = abs(np.median((steps[:, 0] * steps[:, 1]).mean(axis=0) / (2 * noise[0] * noise[1])))
    return "stokes" if ratio < 0.5 or shared > ratio else "coherence"


def _by_skewness(spectra: np.ndarray) -> IfKind | None:
    """A power's noise has a longer tail upward, however it was scaled. Q's is symmetric."""
    centred = spectra[:, :2] - spectra[:, :2].mean(axis=0)
    first, second = np.median((centred**3).mean(axis=0) / centred.std(axis=0) ** 3, axis=1)
    error = 1.25 * np.sqrt(6 / centred[:, 0].size)  # of a median of skewnesses
    if not first > _SIGNIFICANT * error:
        return None
    return "stokes" if second < first / 2 else "coherence"
