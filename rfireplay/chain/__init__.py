"""The RFI chain: its transforms, their config, and rf_pipelines import and export."""
