"""From files to beams, each one time line with gaps."""

from rfireplay.acquisition.beam import Beam
from rfireplay.acquisition.file_spans import Fault, FileSpan
from rfireplay.acquisition.reader import Reader, RealtimeMask
from rfireplay.acquisition.survey import Survey, find_beams

__all__ = ["Beam", "Fault", "FileSpan", "Reader", "RealtimeMask", "Survey", "find_beams"]
