"""The run directory: writing it and reading it.

Read `directory.py` first, for where the files are. `segment.py` writes what one task makes, `catalog.py`
makes `events.csv`, and `run.py` and `beam.py` are what `open_run` returns.
"""

from rfireplay.products.beam import BeamRun
from rfireplay.products.catalog import BeamEvents, catalog_files, label_events
from rfireplay.products.cells import Cell, Image, edges_of, recorded, touched
from rfireplay.products.choices import (
    Event,
    as_band,
    as_min_snr,
    choose_beam,
    choose_beams,
    choose_event,
    choose_interval,
    choose_time,
)
from rfireplay.products.directory import BeamSource, Locks, RunDirectory, read_source, runs_in, write_source
from rfireplay.products.files import (
    DamagedProduct,
    count_rows,
    is_as_written,
    read_csv_file,
    write_bytes,
    write_json,
)
from rfireplay.products.index import input_read, write_index
from rfireplay.products.logbook import CommandRecord, Logbook, log_name, read_commands
from rfireplay.products.manifest import BeamEntry, Manifest, Recipe, Segment, spread_over_shards
from rfireplay.products.masks import MaskPiece
from rfireplay.products.run import Run, as_beam, as_run, open_run
from rfireplay.products.sealed import is_sound, is_untouched
from rfireplay.products.search_products import has_weights, sample_weights, weights_column_samples
from rfireplay.products.segment import (
    InputRecord,
    SegmentFile,
    SegmentLayout,
    SegmentWriter,
    raw_cell,
    writing_segment,
)
from rfireplay.products.stored import BeamKey, StoredRun
