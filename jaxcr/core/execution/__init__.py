"""Where and how work runs: the device, the lanes of a batch, and the choice among them."""
