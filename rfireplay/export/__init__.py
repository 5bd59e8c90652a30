"""A run's cleaned data, events and mask, in the formats of PRESTO and Heimdall."""

from rfireplay.export.channel_list import export_channel_list
from rfireplay.export.filterbank import export_filterbank
from rfireplay.export.rfifind import export_rfifind
from rfireplay.export.singlepulse import export_singlepulse

__all__ = ["export_channel_list", "export_filterbank", "export_rfifind", "export_singlepulse"]
