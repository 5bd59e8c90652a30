"""One reader for each file format: the header first, and samples on demand.

Read `base.py` first, for what every format provides. `opening.py` lists the formats.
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
from rfireplay.formats.channels import ON_GRID, channel_grid
from rfireplay.formats.chime import (
    COARSE_CHANNELS,
    COUNTS_PER_SAMPLE,
    NT_CHUNK,
    PHYSICAL_OFFSET_MHZ,
    chime_axes,
)
from rfireplay.formats.chime_msgpack import MsgpackChunk, write_msgpack
from rfireplay.formats.chunk_hdf5 import Hdf5Chunk, write_chunk_hdf5
from rfireplay.formats.filterbank import Filterbank, write_filterbank
from rfireplay.formats.ifs import kind_of_ifs
from rfireplay.formats.intensity_hdf5 import IntensityHdf5
from rfireplay.formats.keywords import CHIME_TELESCOPE_ID, TELESCOPES, sexagesimal
from rfireplay.formats.opening import SUFFIXES, open_source
from rfireplay.formats.psrfits import Psrfits
from rfireplay.formats.spectra import SpectraFile
from rfireplay.formats.writing import Sink, remove_partials, whole_file
