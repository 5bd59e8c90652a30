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

from rfireplay.chain import Chain, load_chain
from rfireplay.chain.l1 import export_for_l1
from rfireplay.chain.l1_cost import l1_cost
from rfireplay.chain.rf_pipelines import to_rf_pipelines

CELLS = "{intensity_clipper: {axis: all, df: 16, dt: 64, sigma: 4, niter: 3}}"
ALONG_TIME = "{intensity_clipper: {axis: time, df: 8, dt: 32, sigma: 4, niter: 5}}"
ALONG_FREQ = "{intensity_clipper: {axis: freq, df: 4, dt: 16, sigma: 4, niter: 9}}"
SPREAD = "{std_dev_clipper: {axis: time, sigma: 3}}, {std_dev_clipper: {axis: freq, sigma: 3}}"
PRODUCTION = (
    "{subpipeline: {channels: 1024, steps: [{group: round, repeat: 6, with: {two_pass: true}}, detrenders, "
    "{group: round, repeat: 6, with: {two_pass: false}}]}}"
)
# Each is what a file adds to `extends: chime-2021-03`.
CHAINS = {
    "production": "",
    "one round": "set: {rounds: 1}",
    "twelve rounds": "set: {rounds: 12}",
    "two iterations, short windows": "set: {round.niter: 2, window: 1024}",
    "18 coarse clippers appended": f"append: [{{repeat: 6, steps: [{CELLS}, {ALONG_TIME}, {ALONG_FREQ}]}}]",
    "24 spline bins, degree 8": "set: {spline_detrender.bins: 24, polynomial_detrender.degree: 8}",
    "mask at 2048 channels": "set: {subpipeline.channels: 2048}",
    "mask at 256 channels": "set: {subpipeline.channels: 256}",
    "a further subpipeline at 4096": f"steps: [{PRODUCTION}, {{subpipeline: {{channels: 4096, "
    f"steps: [detrenders, {SPREAD}, {CELLS}, {ALONG_FREQ}]}}}}, detrenders]",
    "a further subpipeline, binned by 16": f"steps: [{PRODUCTION}, {{subpipeline: {{df: 2, dt: 16, "
    "steps: [{std_dev_clipper: {axis: time, sigma: 3}}, "
    "{intensity_clipper: {axis: freq, sigma: 4, niter: 9}}]}}, detrenders]",
    "clippers at full resolution": f"steps: [{PRODUCTION}, {SPREAD}, {CELLS}, {ALONG_TIME}, detrenders]",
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
