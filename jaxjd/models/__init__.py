"""Models: laws of X = log(S_T / F_T), each given by its moment generating function."""
