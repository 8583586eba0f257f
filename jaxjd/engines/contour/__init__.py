"""Inversion along contours in the complex plane: the one core for payoffs at one date.

    options ─ layout ─ nodes ─ law ─ sums ─ prices, Greeks, Jacobians and errors

The layout puts the options in rows, with one maturity each. For a row, `nodes` says where to
evaluate the model, and is never differentiated. `law` gives log M there, with any slopes, and is
the only user of autodiff. `sums` weighs those against the strikes, and knows no model.

`stages` joins them for a row of one model, and `batch` for a row of many scenarios. Outside
transformations `tiles` runs the stages as cached programs. Inside, the same functions are inlined.
"""
