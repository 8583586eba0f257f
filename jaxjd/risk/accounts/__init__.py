"""The risk of an account, which holds positions on many underlyings."""
