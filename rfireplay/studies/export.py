"""The export functions, under their earlier home."""

from rfireplay.export import export_filterbank, export_singlepulse

__all__ = ["export_filterbank", "export_singlepulse"]
