"""What `chime-l1` recovers of the bursts of CHIME/FRB's first catalog, beside what the telescope did.

Usage: l1_catalog.py chimefrbcat1.csv FOLDER [PASSES]

Each pass injects a quarter of the bursts, at their fitted S/N, into 150 s of noise at 16384 channels. The
noise takes 2.5 GB in FOLDER. It is kept for the next call, and so are the finished passes.
"""

import itertools
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import rfireplay
from rfireplay.formats import write_msgpack
from rfireplay.simulate.receiver import Receiver
from rfireplay.simulate.scene import make_scene

CHUNKS, DISTINCT, PASSES = 148, 7, 4
THRESHOLD = 8.0  # about the lowest S/N in the catalog
FREQ_MHZ = np.linspace(402.5, 797.5, 80)


def write_noise(folder: Path) -> None:
    """A few seconds of noise, over and over: it only has to set the scale of S/N."""
    folder.mkdir(parents=True)
    receiver = Receiver(make_scene("noise", seconds=DISTINCT + 1, channels=16384, bursts=None), 72)
    chunks = [receiver.chunk(k) for k in range(DISTINCT)]
    for k in range(CHUNKS):
        write_msgpack(folder / f"{k:03d}.msg", chunks[k % DISTINCT], beam=72, fpga=k * 1024 * 384)


def closest_spectrum(index: float, running: float) -> dict[str, float]:
    """The power law between two frequencies that best matches one of the catalog's curved spectra."""
    x = np.log(FREQ_MHZ / 400.2)
    logarithm = (index + running * x) * x
    spectrum = np.exp(logarithm - logarithm.max())
    best: tuple[Any, ...] = (0,)
    for slope in range(-20, 21):
        law = np.exp(slope * (x - x.mean()))
        overlap, norm = (np.append(0, np.cumsum(each)) for each in (law * spectrum, law**2))
        match = np.triu(overlap - overlap[:, None]) / np.sqrt(np.maximum(norm - norm[:, None], 1e-9))
        best = max(best, (match.max(), slope, *np.unravel_index(match.argmax(), match.shape)))
    return {"spectral_index": best[1], "freq_lo_mhz": 400 + 5 * best[2], "freq_hi_mhz": 400 + 5 * best[3]}


def catalog_bursts(path: str) -> pd.DataFrame:
    """The first component of each burst. A scattering time that is only a limit is taken as 0."""
    rows = pd.read_csv(path).query("sub_num == 0")
    sigma_s = rows["width_fitb"].astype(str).str.lstrip("<").astype(float)
    scattering_s = pd.to_numeric(rows["scat_time"], errors="coerce").fillna(0).clip(lower=0)
    spectra = list(itertools.starmap(closest_spectrum, rows[["sp_idx", "sp_run"]].to_numpy()))
    return pd.DataFrame(spectra, rows.index).assign(
        dm=rows["dm_fitb"],
        snr=rows["snr_fitb"],
        width_s=12**0.5 * sigma_s,  # a top hat with the variance of their Gaussian
        scattering_s=scattering_s * 0.6**4,  # theirs is at 600 MHz
        bonsai=rows["bonsai_snr"] / rows["snr_fitb"],
    )


def main(catalog: str, folder: str, passes: str = str(PASSES)) -> None:
    data, bursts, found = Path(folder) / "noise", catalog_bursts(catalog), []
    if not data.exists():
        write_noise(data)
    for part in range(int(passes)):
        # In order of DM, so that every sweep lies inside the data.
        chosen = bursts.iloc[part::PASSES].sort_values("dm").reset_index(drop=True)
        chosen["time_s"] = np.linspace(6, CHUNKS - 1, len(chosen))
        options: dict[str, Any] = {"search": "chime-l1", "waterfall": None, "workers": 1}
        run = rfireplay.run(
            data, Path(folder) / f"run-{part}", inject=chosen.drop(columns="bonsai"), **options
        )
        recovered = rfireplay.recovery(run, min_snr=THRESHOLD).sort_values("time_s").reset_index(drop=True)
        # The catalog's fit, like the search, has only the channels that are not masked.
        unmasked = recovered["snr_ratio"] / np.sqrt(1 - run.beams[72].masked_fraction)
        found.append(recovered.assign(unmasked=unmasked, bonsai=chosen["bonsai"]))
    table = pd.concat(found)
    table.to_csv(Path(folder) / "bursts.csv", index=False)
    seen = table[table["found"]]
    print(f"{len(seen)} of {len(table)} bursts reach S/N {THRESHOLD:g}. For those, 10%, median and 90%:")
    for column, name in {
        "snr_ratio": "chime-l1 over the ideal with no mask",
        "unmasked": "chime-l1 over the ideal on what is not masked",
        "bonsai": "bonsai_snr over snr_fitb",
    }.items():
        print(f"  {name}: {seen[column].quantile([0.1, 0.5, 0.9]).round(2).tolist()}")
    print(f"rank correlation, burst by burst: {seen['unmasked'].rank().corr(seen['bonsai'].rank()):.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 2 else sys.exit(__doc__)
