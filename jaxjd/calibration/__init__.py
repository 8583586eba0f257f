"""From a chain to quotes, and from quotes to a fit."""
