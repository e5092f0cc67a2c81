"""The paper's methods, kept for comparison. None is a default, and all are dense.

The methods are `bisection`, `potential_reduction`, `dual_scaling`, `cvxpy_models`, `alternating`,
`subgradient` and `first_order`. They share `constraints`, `bracket`, `barrier` and `conic`.

Qu, Gao, Hinder, Ye and Zhou, Optimal Diagonal Preconditioning, arXiv:2209.00809.
"""
