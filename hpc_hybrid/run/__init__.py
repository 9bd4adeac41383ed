"""The loop of a run: advance a block, gather, write, decide whether to stop."""
