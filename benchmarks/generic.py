"""Clean the same data with `generic`, iqrm and jess, and search all three alike.

It prints the false events at S/N 10 or more, whatever their label, and the bursts' mean S/N as a share of
the ideal. `generic` has to match the better peer in both. It needs the `benchmark` extra.
"""

import functools
import logging
import warnings
from collections.abc import Callable, Sequence

import click
import numpy as np
import pandas as pd
from generic_scenes import INTERFERENCE, SETUPS, Setup, make_data

import rfireplay
from rfireplay.array_types import Floats
from rfireplay.bursts import Burst
from rfireplay.samples import Axes

FALSE_SNR = 10
# One burst's S/N moves by about 0.3 with any change of the mask, which is 0.005 in the mean over a case.
SAME_SNR = 0.01
IQRM_BLOCK, JESS_GULP = 4096, 16384

Cleaned = tuple[Floats, Floats, str]  # intensity, weights, and the chain that is still to be applied


def with_generic(data: np.ndarray) -> Cleaned:
    return data.astype(np.float32), np.ones(data.shape, np.float32), "generic"


def with_iqrm(data: np.ndarray) -> Cleaned:
    """As its authors advise: on each block's standard deviations, with a radius of a tenth of the band."""
    from iqrm import iqrm_mask

    weights = np.ones(data.shape, np.float32)
    for start in range(0, data.shape[1], IQRM_BLOCK):
        block = np.s_[start : start + IQRM_BLOCK]
        weights[iqrm_mask(data[:, block].std(axis=1), radius=len(data) // 10, threshold=3)[0], block] = 0
    return data.astype(np.float32), weights, "none"


def with_jess(data: np.ndarray) -> Cleaned:
    """The three filters of its composite cleaner, with that program's defaults."""
    from jess.JESS_filters import fft_mad, mad_spectra_flat, zero_dm

    parts, options = [], {"chans_per_subband": min(256, len(data)), "sigma": 4, "return_same_dtype": False}
    for start in range(0, data.shape[1], JESS_GULP):
        spectra = np.ascontiguousarray(data[:, start : start + JESS_GULP].T)
        spectra = mad_spectra_flat(spectra, flatten_to=64, time_median_size=32, **options)[0]
        spectra = fft_mad(spectra, time_median_size=1, **options)[0]
        parts.append(zero_dm(spectra, np.full(len(data), 64, np.float32), return_same_dtype=False)[0].T)
    return np.ascontiguousarray(np.hstack(parts), np.float32), np.ones(data.shape, np.float32), "none"


CLEANERS: dict[str, Callable[[np.ndarray], Cleaned]] = {
    "generic": with_generic,
    "iqrm": with_iqrm,
    "jess": with_jess,
}


def find_events(cleaned: Cleaned, setup: Setup) -> pd.DataFrame:
    (intensity, weights, chain), axes = cleaned, setup.axes
    return rfireplay.search_array(
        intensity, axes.centres_mhz(), axes.dt_s, weights=weights, chain=chain, dm_max=setup.dm_max
    )


def score(events: pd.DataFrame, bursts: Sequence[Burst], axes: Axes) -> tuple[int, list[float]]:
    """The false events, and each burst's share of its S/N. Interference that adds to it earns nothing."""
    false, shares = events["snr"] >= FALSE_SNR, []
    for burst in bursts:
        smearing = burst.dm * float(axes.time_to_edge_s(1, axes.freq_lo_mhz + axes.channel_mhz))
        slack = 2 * burst.width_s + smearing + 4 * axes.dt_s
        late = events["time_s"] - burst.time_s
        late_at_top = late - (events["dm"] - burst.dm) * axes.sweep_s(1)
        same = (np.abs(late) < slack) & (np.abs(late_at_top) < slack)
        shares.append(min(max(events["snr"][same], default=0) / burst.snr, 1))
        false &= ~same
    return int(false.sum()), shares


def measure(cleaner: str, name: str, kind: str, seed: int) -> tuple[int, list[float]]:
    data, bursts = _data(name, kind, seed)
    with warnings.catch_warnings(action="ignore" if cleaner != "generic" else "error"):
        cleaned = CLEANERS[cleaner](data)
    return score(find_events(cleaned, SETUPS[name]), bursts, SETUPS[name].axes)


@functools.lru_cache(maxsize=1)
def _data(name: str, kind: str, seed: int) -> tuple[np.ndarray, list[Burst]]:
    return make_data(SETUPS[name], kind, seed)


@click.command(help=__doc__)
@click.option("--seed", default=0, show_default=True)
@click.option("--only", default="", help="Only the cases whose name holds this text.")
def main(seed: int, only: str) -> None:
    logging.disable(logging.WARNING)
    print(f"| Data | RFI | False: {', '.join(CLEANERS)} | S/N: {', '.join(CLEANERS)} | |\n{'|---' * 5}|")
    behind = 0
    for name, kind in ((name, kind) for name in SETUPS for kind in INTERFERENCE if only in f"{name} {kind}"):
        false, shares = zip(*(measure(cleaner, name, kind, seed) for cleaner in CLEANERS), strict=True)
        snrs = np.mean(shares, axis=1)
        worse = false[0] > min(false[1:]) or snrs[0] < snrs[1:].max() - SAME_SNR
        columns = name, kind, ", ".join(map(str, false)), ", ".join(f"{snr:.3f}" for snr in snrs)
        print(f"| {' | '.join(columns)} | {'behind' * int(worse)} |", flush=True)
        behind += int(worse)
    raise SystemExit(f"generic is behind in {behind} cases" if behind else 0)


if __name__ == "__main__":
    main()
