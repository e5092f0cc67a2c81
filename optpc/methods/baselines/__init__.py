"""The usual scalings, to compare with. They claim no optimum and prove nothing."""
