"""From a plant or a block diagram to integer C, with a proof of how far rounding can push the loop."""
