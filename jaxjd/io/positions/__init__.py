"""Rows of positions, as `read_book` and `read_account` both read them."""
