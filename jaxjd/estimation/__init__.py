"""From a history of prices to a model."""
