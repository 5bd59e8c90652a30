"""Holds the estimate of a chain's cost in L1 against the real rf_pipelines.

Usage: l1_cost.py FOLDER COMMAND...

FOLDER holds eight or more consecutive msgpack chunks of 16384 channels, and COMMAND is rf_pipelines'
`rfp-time -P`. The estimate was fitted to single steps, and to none of these chains.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from rfireplay.chain import Chain, l1_cost, load_chain
from rfireplay.chain.files.l1 import export_for_l1
from rfireplay.chain.files.rf_pipelines import to_rf_pipelines

CELLS = "{intensity_clipper: {axis: all, df: 16, dt: 64, sigma: 4, niter: 3}}"
ALONG_TIME = "{intensity_clipper: {axis: time, df: 8, dt: 32, sigma: 4, niter: 5}}"
ALONG_FREQ = "{intensity_clipper: {axis: freq, df: 4, dt: 16, sigma: 4, niter: 9}}"
SPREAD = "{std_dev_clipper: {axis: time, sigma: 3}}, {std_dev_clipper: {axis: freq, sigma: 3}}"
FINE = "{intensity_clipper: {axis: time, sigma: 5, niter: 3}}"


def further(keys: str, *steps: str) -> str:
    return f"after: [{{subpipeline: {{{keys}, steps: [{', '.join(steps)}]}}}}]"


# Each is what a file adds to `extends: chime-2021-03`.
CHAINS = {
    "production": "",
    "two rounds": "set: {rounds: 2}",
    "nine rounds, lower thresholds": "set: {rounds: 9, std_sigma: 2.5, intensity_sigma: 4}",
    "four iterations, windows of 2048": "set: {round.niter: 4, window: 2048}",
    "nine coarse clippers appended": f"append: [{{repeat: 3, steps: [{CELLS}, {ALONG_TIME}, {ALONG_FREQ}]}}]",
    "48 spline bins, degree 6": "set: {spline_detrender.bins: 48, polynomial_detrender.degree: 6}",
    "two rounds at 2048 channels": "set: {subpipeline.channels: 2048, rounds: 2}",
    "the mask at 512 channels": "set: {subpipeline.channels: 512}",
    "a further subpipeline at 8192 channels": further("channels: 8192", "detrenders", CELLS, FINE),
    "a further one that detrends again": further("channels: 1024", "detrenders", SPREAD, ALONG_FREQ),
    "a further one, binned by 8 in time": further("df: 1, dt: 8", SPREAD, FINE),
}


def chain_of(text: str, folder: Path) -> Chain:
    (path := folder / "chain.yaml").write_text(f"extends: chime-2021-03\n{text}\n")
    return load_chain(path)


def seconds(chain: Chain, command: list[str], folder: Path) -> float:
    """What rfp-time gives for the chain alone. The writer is left out, as it is idle unless asked for."""
    document = to_rf_pipelines(export_for_l1(chain).steps)
    document["elements"] = [each for each in document["elements"] if "writer" not in each["class_name"]]
    (path := folder / "chain.json").write_text(json.dumps(document))
    printed = subprocess.check_output([*command, folder / "stream.json", path], text=True)
    return float(re.findall(rf"\[(\S+) sec\] {re.escape(str(path))}", printed)[0])


def main(data: str, *command: str) -> None:
    files = sorted(str(path) for path in Path(data).rglob("*.msg"))
    stream = {"class_name": "chime_frb_file_stream", "filename_list": files, "nt_chunk": 1024}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "stream.json").write_text(json.dumps(stream | {"noise_source_align": 0}))
        chains = {name: chain_of(text, folder) for name, text in CHAINS.items()}
        rounds = [[seconds(chain, list(command), folder) for chain in chains.values()] for _ in range(2)]
    best = [min(each) for each in zip(*rounds, strict=True)]
    print("| Chain | Measured | Estimated | Error |\n|---|---:|---:|---:|")
    for (name, chain), time in zip(chains.items(), best, strict=True):
        measured, estimated = time / best[0], l1_cost(chain)
        print(f"| {name} | {measured:.2f} | {estimated:.2f} | {estimated / measured - 1:+.0%} |")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 2 else sys.exit(__doc__)
