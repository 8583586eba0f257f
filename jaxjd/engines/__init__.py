"""The methods that turn a model, a contract and a market into prices."""
