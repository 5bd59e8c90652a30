"""From files to beams, each one time line with gaps.

Only headers are read until a `Reader` is asked for samples. Read `survey.py` first, which finds the beams in
what the user named, then `beam.py` for what it finds, and `reader.py` for how samples are read.
"""

from rfireplay.acquisition.array_input import ArrayInput
from rfireplay.acquisition.beam import L1_ALIGN, Beam, l1_phase
from rfireplay.acquisition.discovery import RUN_MARKER, is_searched
from rfireplay.acquisition.file_spans import Fault, FileList, FileSpan, spans_of
from rfireplay.acquisition.index import digest_of, one_by_one
from rfireplay.acquisition.survey import Survey, Surveyor, find_beams
