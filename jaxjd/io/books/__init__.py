"""`read_book`: contracts of any kind on one underlying, from rows of positions."""
