"""A run's cleaned data, events and mask, in the formats of other programs.

Read `excerpt.py` first: it is the part of a beam that they all write. `filterbank.py` writes the samples,
which it cleans again through the replay's stream, `singlepulse.py` the events, `masks.py` the mask, and
`cutouts.py` single events for fitburst and FETCH.
"""

from rfireplay.export.cutouts import export_cutouts
from rfireplay.export.excerpt import check_destination, choose_excerpt
from rfireplay.export.filterbank import EVENT_MARGIN_S, export_filterbank
from rfireplay.export.masks import export_channel_list, export_rfifind, fits_input, rfifind_files
from rfireplay.export.singlepulse import check_events, export_singlepulse, singlepulse_files
