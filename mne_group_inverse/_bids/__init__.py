"""Studies that mne-bids-pipeline has processed: their reader, and the command."""
