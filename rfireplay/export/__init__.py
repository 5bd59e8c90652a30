"""A run's cleaned data, events and mask, in the formats of other programs.

There is one module for each format. Read `excerpt.py` first: it is the part of a beam that they all write.
"""

from rfireplay.export.channel_list import export_channel_list
from rfireplay.export.destination import check_destination
from rfireplay.export.excerpt import choose_excerpt
from rfireplay.export.filterbank import export_filterbank
from rfireplay.export.rfifind import export_rfifind, fits_input, rfifind_files
from rfireplay.export.singlepulse import check_events, export_singlepulse, singlepulse_files
