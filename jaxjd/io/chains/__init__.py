"""From cells to quotes."""
