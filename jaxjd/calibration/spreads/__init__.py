"""The fit of `PiecewiseJumpDiffusion` between bids and asks, which has a search of its own."""
