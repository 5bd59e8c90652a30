"""From files to beams, each one time line with gaps."""

from rfireplay.acquisition.beam import Beam
from rfireplay.acquisition.pieces import Fault, Piece
from rfireplay.acquisition.reader import Reader, RealtimeMask
from rfireplay.acquisition.survey import Survey, find_beams

__all__ = ["Beam", "Fault", "Piece", "Reader", "RealtimeMask", "Survey", "find_beams"]
