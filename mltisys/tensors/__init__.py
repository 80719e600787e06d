"""`PairedTensor` and its storage forms."""
