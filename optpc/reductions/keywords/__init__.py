"""The keywords that depend on the matrix: checked against it, and carried along the chain."""
