"""Baselines: the usual scalings, to compare with. They claim no optimum and prove nothing.

`magnitudes` is no method: it holds what `ruiz`, `sinkhorn` and `frobenius` share.
"""
