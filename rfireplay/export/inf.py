"""The `.inf` file that PRESTO opens beside a `.singlepulse` or a `.mask`."""

from pathlib import Path

from rfireplay import __version__
from rfireplay.export.excerpt import Excerpt
from rfireplay.formats import TELESCOPES, sexagesimal
from rfireplay.products import write_bytes
from rfireplay.samples import K_DM

PRESTO_K_DM = 1 / 0.000241  # s MHz^2 / (pc cm^-3)
_ANALYST = "Data analyzed by"
_LONGEST_VALUE = 39  # PRESTO's smallest buffer for a value; it stops at a longer one


def write_inf(path: Path, excerpt: Excerpt, dm: float = 0.0) -> None:
    """PRESTO's C programs take the values by their order, and its Python by their labels."""
    keys, axes = excerpt.keywords, excerpt.axes
    telescope = TELESCOPES.get(int(keys.get("telescope_id", 0))) or keys.get("telescope", "Unknown")
    values = {
        "Telescope used": telescope,
        "Instrument used": keys.get("backend", "Unknown"),
        "Object being observed": keys["source_name"] or "Unknown",
        "J2000 Right Ascension (hh:mm:ss.ssss)": sexagesimal(float(keys.get("src_raj", 0))),
        "J2000 Declination     (dd:mm:ss.ssss)": sexagesimal(float(keys.get("src_dej", 0))),
        "Data observed by": keys.get("observer", "Unknown"),
        "Epoch of observation (MJD)": f"{keys['tstart']:.15f}",
        "Barycentered?           (1 yes, 0 no)": int(bool(keys.get("barycentric"))),
        "Number of bins in the time series": excerpt.nt,
        "Width of each time series bin (sec)": f"{axes.dt_s:.15g}",
        "Any breaks in the data? (1 yes, 0 no)": 0,
        "Type of observation (EM band)": "Radio",
        "Beam diameter (arcsec)": 0,
        "Dispersion measure (cm-3 pc)": f"{dm:.2f}",
        "Central freq of low channel (MHz)": f"{axes.centres_mhz()[-1]:.12g}",
        "Total bandwidth (MHz)": f"{axes.freq_hi_mhz - axes.freq_lo_mhz:.12g}",
        "Number of channels": axes.nfreq,
        "Channel bandwidth (MHz)": f"{axes.channel_mhz:.12g}",
        _ANALYST: f"rfireplay {__version__}",
    }
    lines = [_line("Data file name without suffix", path.stem, 199)]
    lines += [_line(label, value, _LONGEST_VALUE) for label, value in values.items()]
    lines += [
        " Any additional notes:",
        f"    DMs are for a dispersion constant of {K_DM} s MHz^2. PRESTO's is {PRESTO_K_DM:.3f},",
        f"    so it finds the same pulse at {K_DM / PRESTO_K_DM:.6f} times the DM.",
    ]
    write_bytes(path, "".join(f"{line}\n" for line in lines).encode("ascii", errors="replace"))


def _line(label: str, value: object, longest: int) -> str:
    return f" {label:<39}=  {' '.join(str(value).split())[:longest]}"


def is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return _line(_ANALYST, "rfireplay", _LONGEST_VALUE).encode() in file.read(4096)
