"""Inversion along hyperbolas: the default for payoffs at one date."""
