"""Reads a broker's export: where its table is, how it spells an option, and which rows repeat."""
