"""Methods: each turns a model, a contract and a market into a price and an error estimate."""
