"""Operators, eigensolvers and kernels. Nothing here knows what a scaling is."""
