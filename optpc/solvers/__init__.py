"""Iterative solvers that use the scaling."""
