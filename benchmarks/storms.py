"""Does the hotfix from `diagnose` end a simulated storm, and at what cost?

Each storm is replayed with injected bursts under `chime-l1`, diagnosed, and replayed with its hotfix.
The exit status is 1 if a storm that is fixed in frequency is too weak to judge, or its hotfix misses a goal.
"""

import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

import rfireplay
from rfireplay.simulate.presets import ORDINARY
from rfireplay.studies import false_positives

INJECTED = "n=16,dm=100:800,snr=15:80,width_s=0.001:0.008"
LEAST_EVENTS, REMOVED, MASKED, KEPT = 20, 0.95, 0.03, 0.95


@dataclass(frozen=True)
class Case:
    culprit: str
    seconds: int
    channels: int = 2048
    storm_mhz: tuple[int, int] = (424, 432)
    chain: str = "chime-2021-03"
    settings: tuple[str, ...] = ()


# A culprit higher in the band triggers only at higher DMs, whose sweeps take longer to arrive.
CASES = {
    "424-432": Case("storm", 32),
    "460-468": Case("storm", 64, storm_mhz=(460, 468)),
    "505-515": Case("storm", 48, storm_mhz=(505, 515)),
    "no-rounds": Case("aircraft", 32, 1024, settings=("rounds=0",)),
    "radar": Case("radar", 32, 1024),
    "gain-steps": Case("gain_steps", 32, 1024),
    "roaming": Case("roaming", 48),
}


@dataclass(frozen=True)
class Outcome:
    advice: str
    false_before: int
    false_after: int
    more_masked: float
    found_before: int
    still_found: int

    @property
    def meets_goals(self) -> bool:
        ended = self.false_before >= LEAST_EVENTS and self.false_after <= (1 - REMOVED) * self.false_before
        return ended and self.more_masked < MASKED and self.still_found >= KEPT * self.found_before

    def __str__(self) -> str:
        effect = f"{self.false_before} to {self.false_after} | {self.more_masked:.1%}"
        return f"{self.advice} | {effect} | {self.still_found} of {self.found_before}"


def try_hotfix(folder: Path, case: Case, seed: int) -> Outcome:
    data, hotfix = folder / "data", folder / "hotfix.yaml"
    scene: dict[str, Any] = {"seconds": case.seconds, "channels": case.channels, "storm_mhz": case.storm_mhz}
    rfireplay.simulate_acquisition(data, "noise", seed=seed, ingredients=(*ORDINARY, case.culprit), **scene)
    options: dict[str, Any] = {
        "search": "chime-l1",
        "inject": f"{INJECTED},seed={seed}",
        "waterfall": "none",
        "workers": 1,
    }
    before = after = rfireplay.run(
        data, folder / "before", chain=case.chain, settings=case.settings, **options
    )
    diagnosis = rfireplay.diagnose(before)
    if diagnosis.hotfix:
        hotfix.write_text(diagnosis.hotfix)
        after = rfireplay.run(data, folder / "after", chain=hotfix, **options)
    advice = f"{diagnosis.verdict}: {diagnosis.remedy.name if diagnosis.remedy else 'no hotfix'}"
    found, still = (rfireplay.recovery(run)["found"] for run in (before, after))
    masked = after.beams[72].masked_fraction - before.beams[72].masked_fraction
    counts = len(false_positives(before)), len(false_positives(after))
    return Outcome(advice, *counts, masked, int(found.sum()), int((found & still).sum()))


@click.command(help=__doc__)
@click.option("--case", "names", type=click.Choice(list(CASES)), multiple=True, default=list(CASES))
@click.option("--seed", "seeds", type=int, multiple=True, default=[1])
def main(names: tuple[str, ...], seeds: tuple[int, ...]) -> None:
    print("| Case | Seed | Diagnosis | False positives | More masked | Bursts kept |\n" + "|---" * 6 + "|")
    missed = 0
    for name in names:
        for seed in seeds:
            with tempfile.TemporaryDirectory() as folder:
                outcome = try_hotfix(Path(folder), CASES[name], seed)
            print(f"| {name} | {seed} | {outcome} |", flush=True)
            missed += CASES[name].culprit == "storm" and not outcome.meets_goals
    sys.exit(f"{missed} of the fixed storms missed a goal" if missed else 0)


if __name__ == "__main__":
    main()
