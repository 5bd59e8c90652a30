"""The input of the stored runs, and what is read from them. This must work with every release."""

import hashlib
import struct
from pathlib import Path

import msgpack
import numpy as np

import rfireplay

FIRST_CHUNK, CHUNKS = 5000, 8
PRESETS = "chime-2021-03", "chime-2021-03-aux", "paper", "paper-aux"
CONFIGS = {
    "search.yaml": "extends: default\ndm_max: 40\nspectral_indices: [0]\n",
    "l1.yaml": "extends: chime-l1\ntrees: [{size: 1024}]\n"
    "running_variance: {variance_s: 2, reweighting_s: 4}\n",
    "cluster.yaml": "version: 1\nkind: slurm\ncores: 2\nmemory: 8GiB\nlocal_directory: $TMPDIR\n",
    "hotfix.yaml": "extends: chime-2021-03\nset: {rounds: 2, intensity_clipper.niter: 3}\n"
    "mask: [[600.5, 606]]\n"
    "append: [auxiliary]\n",
    "on-generic.yaml": "extends: generic\nset: {rounds: 2, std_sigma: 5, intensity_sigma: 9, window: 1024}\n",
    "every-transform.yaml": """
steps:
  - static_mask: {ranges: [[700, 701]]}
  - std_dev_clipper: {axis: time, sigma: 3, window: 1024}
  - intensity_clipper: {axis: all, df: 2, dt: 4, sigma: 4, window: 1024}
  - grow_mask: {channels: 1, samples: 2, window: 1024}
  - polynomial_detrender: {axis: time, degree: 2, window: 1024}
  - broadband_detrender: {bins: 4, window: 1024}
  - spline_detrender: {bins: 3}
""",
    "small-chain.yaml": """
steps:
  - subpipeline: {df: 2, steps: [detrenders, intensity_clipper: {axis: time, sigma: 6}]}
  - detrenders
""",
    "small-search.yaml": "extends: chime-l1\nspectral_indices: [0]\n"
    "trees: [{size: 1024, nds: 4}, {size: 512, nds: 16}]\n",
}
RUNS = {
    "searched": {
        "chain": "hotfix.yaml",
        "search": "search.yaml",
        "triggers": True,
        "inject": "n=2,dm=20:30,snr=40",
    },
    "like-l1": {"search": "l1.yaml", "phase": 1024, "inject": "n=1,dm=30,snr=60"},
    "half-done": {"search": "none", "segment_s": 4.1, "shard": "1/2"},
}
# Since release 0.2. The first has labelled events in neighbouring beams.
RUNS_OF_TWO_BEAMS = {
    "two-beams": {"search": "search.yaml", "waterfall": "none", "start": 4.1},
    "half-searched": {"search": "search.yaml", "waterfall": "none", "start": 4.1, "shard": "1/2"},
}
TUNING = {"chain": "small-chain.yaml", "search": "small-search.yaml", "workers": 1}


def write_input(folder, beam=72, pulse=0.0):
    """Noise, a noisy range and short bursts of RFI, from a generator whose numbers NumPy never changes.

    `pulse` is the height of a pulse at DM 30, which reaches the lower edge of the band in the fifth chunk.
    """
    rng = np.random.RandomState(beam - 71)
    delays = 4148.806 * 30 * (400.0**-2 - np.linspace(800, 400, 2049)[1::2] ** -2) / 0.00098304
    folder.mkdir(parents=True)
    for index in range(FIRST_CHUNK, FIRST_CHUNK + CHUNKS):
        values = rng.normal(128, 10, (1024, 1024))
        values[300:304] += rng.normal(0, 20, (4, 1024))
        for channel, sample in rng.randint(900, size=(5, 2)):
            values[channel : channel + 3, sample : sample + 100] += 30
        if index == FIRST_CHUNK + 4:
            for lag in range(4):
                values[np.arange(1024), np.rint(800 + lag - delays).astype(int)] += pulse
        data, span = values.clip(1, 254).astype("u1").tobytes(), 1024 * 384
        scales, offsets = (np.full((1024, 64), value, "<f4").tobytes() for value in (1, 500))
        header = ["assembled_chunk in msgpack format", 2, 0, len(data), beam, 1, 16, 384, 64, 65536]
        items = [*header, len(data), index * span, span, 1, scales, offsets, data, 16 * 10**17]
        (folder / f"chunk_{index:08d}.msg").write_bytes(msgpack.packb([*items, 0, False, b""]))


def write_two_beams(folder):
    write_input(folder / "beam_0072", 72, pulse=6.0)
    write_input(folder / "beam_0073", 73, pulse=4.0)


def write_storm(path):
    """A filterbank with patches of 4 channels by 32 samples, which pass `small-chain.yaml`."""
    rng = np.random.RandomState(2)
    values = rng.normal(100, 1, (128, 6 * 4096))
    for row in range(72, 112, 4):
        values[row : row + 4] += 2.5 * np.repeat(rng.random_sample(6 * 128) < 0.2, 32)

    def word(text):
        return struct.pack("<i", len(text)) + text.encode()

    whole = {"nchans": 128, "nbits": 32, "nifs": 1, "data_type": 1}
    real = {"fch1": 798.4375, "foff": -3.125, "tsamp": 0.001, "tstart": 59000.0}
    keys = [word(key) + struct.pack("<i", value) for key, value in whole.items()]
    keys += [word(key) + struct.pack("<d", value) for key, value in real.items()]
    header = b"".join([word("HEADER_START"), *keys, word("HEADER_END")])
    path.parent.mkdir()
    path.write_bytes(header + values.T.astype("<f4").tobytes())


def digest(array):
    array = np.ascontiguousarray(array)
    return f"{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()[:16]}"


def readings(path):
    """Everything that a user can read from a stored run."""
    run = rfireplay.open_run(path)
    beam = run.beams[72]
    seen = {
        "state": run.state,
        "phase": run.phase,
        "chain": [run.chain.name, *(step.kind for step in run.chain.steps)],
        "spans": [list(span) for span in beam.spans],
        "utc": beam.clock.iso(0),
        "mask": digest(beam.mask()),
        "waterfall": digest(beam.waterfall()),
        "raw": digest(beam.overview("raw").values),
        "masked": [round(beam.masked_fraction, 9), digest(beam.masked_by_channel())],
        "by step": [[name, round(share, 9)] for name, share in beam.masked_by_step()],
    }
    if run.search:
        seen["dm_time"] = [digest(np.asarray(each, "f4")) for each in vars(beam.dm_time()).values()]
        seen["events"] = run.events[["beam", "time_s", "dm", "snr", "width_s"]].to_numpy().round(4).tolist()
        seen["injections"] = run.injections[["time_s", "dm", "snr"]].to_numpy().round(4).tolist()
    if run.recipe.triggers:
        seen["triggers"] = [digest(np.asarray(each, "f4")) for each in vars(beam.triggers(0)).values()]
    return seen


def labels(path):
    events = rfireplay.open_run(path).events
    return events[["id", "beam", "label", "reason", "n_beams"]].to_numpy().tolist()


def chain_results(chain, data, out):
    """The mask, and a few detrended values, of a chain that must never change."""
    beam = rfireplay.run(data, Path(out), chain=chain, search="none", stop=4, workers=1).beams[72]
    return {"mask": digest(beam.mask()), "waterfall": np.nan_to_num(beam.waterfall()[::9, :256:50]).tolist()}
