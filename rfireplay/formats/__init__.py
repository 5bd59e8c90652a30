"""One reader for each file format: the header first, and samples on demand.

Read `base.py` first, for what every format provides. `opening.py` lists the formats, and a new one needs only
a line there. CHIME's are in `chime_msgpack.py` and `chime_hdf5.py`. Those of other telescopes are in
`filterbank.py` and `psrfits.py`, which share `spectra.py`. `writing.py` is how any file is written safely.
"""

from rfireplay.formats.base import (
    MAX_CHANNELS,
    BadFile,
    CompressedFile,
    Header,
    InputFile,
    Keyword,
    LostSamples,
    OtherContent,
    UnknownFormat,
    blaming,
    require,
)
from rfireplay.formats.chime_hdf5 import Hdf5Chunk, IntensityHdf5, write_chunk_hdf5
from rfireplay.formats.chime_msgpack import (
    COARSE_CHANNELS,
    COUNTS_PER_SAMPLE,
    NT_CHUNK,
    PHYSICAL_OFFSET_MHZ,
    MsgpackChunk,
    chime_axes,
    write_msgpack,
)
from rfireplay.formats.filterbank import Filterbank, write_filterbank
from rfireplay.formats.opening import SUFFIXES, open_source
from rfireplay.formats.psrfits import Psrfits
from rfireplay.formats.sigproc_header import CHIME_TELESCOPE_ID, TELESCOPES, packed_angle, sexagesimal
from rfireplay.formats.spectra import ON_GRID, SpectraFile, channel_grid, kind_of_ifs
from rfireplay.formats.writing import Sink, remove_partials, whole_file
