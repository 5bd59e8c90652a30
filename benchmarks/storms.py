"""Does the hotfix from `diagnose` end a simulated storm, and at what cost?

Each storm is replayed with injected bursts under `chime-l1`, diagnosed, and replayed with its hotfix.
The exit status is 1 if a storm is too weak to judge, or if a hotfix misses a goal.
"""

import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import click

import rfireplay
from rfireplay.studies.completeness import false_positives

# A culprit higher in the band triggers only at higher DMs, whose sweeps take longer to arrive.
BANDS = {"low": (424, 432, 32), "middle": (460, 468, 64), "upper": (505, 515, 128), "high": (690, 700, 320)}
INJECTED = "n=40,dm=100:800,snr=15:80,width_s=0.001:0.008"
LEAST_EVENTS, REMOVED, MASKED, KEPT = 20, 0.95, 0.03, 0.95


@dataclass(frozen=True)
class Outcome:
    verdict: str
    false_before: int
    false_after: int
    more_masked: float
    found_before: int
    still_found: int

    @property
    def passes(self) -> bool:
        ended = self.false_before >= LEAST_EVENTS and self.false_after <= (1 - REMOVED) * self.false_before
        return ended and self.more_masked < MASKED and self.still_found >= KEPT * self.found_before


def try_hotfix(folder: Path, band: str, seed: int) -> Outcome:
    low, high, seconds = BANDS[band]
    data, hotfix = folder / "data", folder / "hotfix.yaml"
    rfireplay.simulate_acquisition(
        data, "storm", seed=seed, storm_mhz=(low, high), seconds=seconds, bursts=None
    )
    options = {"search": "chime-l1", "inject": f"{INJECTED},seed={seed}", "waterfall": "none", "workers": 1}
    before = after = rfireplay.run([data], folder / "before", **options)
    diagnosis = rfireplay.diagnose(before)
    if diagnosis.hotfix:
        hotfix.write_text(diagnosis.hotfix)
        after = rfireplay.run([data], folder / "after", chain=hotfix, **options)
    found, still = (rfireplay.recovery(run)["found"] for run in (before, after))
    masked = after.beams[72].masked_fraction - before.beams[72].masked_fraction
    counts = len(false_positives(before)), len(false_positives(after))
    return Outcome(diagnosis.verdict, *counts, masked, found.sum(), (found & still).sum())


@click.command(help=__doc__)
@click.option("--band", "bands", type=click.Choice(list(BANDS)), multiple=True, default=list(BANDS))
@click.option("--seed", "seeds", type=int, multiple=True, default=[1, 2, 3])
def main(bands: tuple[str, ...], seeds: tuple[int, ...]) -> None:
    print("| MHz | Seconds | Seed | Verdict | False positives | More masked | Bursts kept | Goals met |")
    print("|---" * 8 + "|")
    passed = True
    for band in bands:
        for seed in seeds:
            with tempfile.TemporaryDirectory() as folder:
                it = try_hotfix(Path(folder), band, seed)
            low, high, seconds = BANDS[band]
            case = f"{low}-{high} | {seconds} | {seed} | {it.verdict}"
            effect = f"{it.false_before} to {it.false_after} | {it.more_masked:.1%}"
            print(f"| {case} | {effect} | {it.still_found} of {it.found_before} | {it.passes} |", flush=True)
            passed &= it.passes
    sys.exit(not passed)


if __name__ == "__main__":
    main()
