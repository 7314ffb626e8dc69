"""From a table to `Data`."""
